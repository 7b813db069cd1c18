"""Reading a report as a browser would."""

from html.parser import HTMLParser

from mcshore_bids.simulate.protocol import zebra_protocol

HOSTILE = "<script>alert(1)</script><img src=x>"
SCALED_TIME = sorted(set(zebra_protocol(inversions=8).inversion_times))[5]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.elements, self._texts = [], []
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " ".join(" ".join(self._texts).split())
        texts = (image["alt"] for image in self.find("img") if "alt" in image)
        self.figures = [text.partition(": ")[0] for text in texts]

    def handle_starttag(self, tag, attrs):
        self.elements.append((tag, dict(attrs)))

    def handle_data(self, data):
        self._texts.append(data)

    def find(self, tag):
        return [attributes for name, attributes in self.elements if name == tag]

    @property
    def is_inert(self):
        """Whether it has no script, and no image from elsewhere."""
        embedded = all(image["src"].startswith("data:") for image in self.find("img"))
        return embedded and not self.find("script")
