from mcshore_bids.io.bids.participants import read_participants
from tests.tiny_scan import save


def test_decimal_commas_are_read_beside_any_missing_value_unless_they_may_be_thousands(tmp_path):
    rows = ["participant_id;age;change;volume", "1;31,5;+0,125;1,250", "sub-02;#N/A;-2;1,300"]
    table = read_participants(save(tmp_path / "p.tsv", "\n".join(rows)), ["01", "02"])
    assert table.T.to_dict("list") == {
        "sub-01": ["31.5", "+0.125", "1,250"],
        "sub-02": ["n/a", "-2", "1,300"],
    }


def test_a_table_may_have_labels_alone_or_no_row(tmp_path):
    assert read_participants(save(tmp_path / "a", "participant_id\nsub-01"), ["01"]).shape == (1, 0)
    assert read_participants(save(tmp_path / "b", "participant_id\tage"), ["01"]).shape == (0, 1)
