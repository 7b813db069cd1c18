"""The largest inputs that are read. Each is far above real data, and is checked before reading."""

#: Voxels along one axis of an image.
MAX_AXIS = 2048
#: Voxels in one volume.
MAX_VOXELS = 512**3
#: Volumes in a series, and so rows in its tables.
MAX_VOLUMES = 20_000
#: Voxels times volumes: 32 GB as float32, fifteen times all of MUDI.
MAX_VALUES = 8 * 10**9
#: Bytes in a table or a sidecar.
MAX_TEXT_BYTES = 16 * 10**6
#: Cells in a table with a header, such as ``participants.tsv``.
MAX_CELLS = 2 * 10**6
#: Numbers in a gradient table: enough for twelve columns, of which a decimal comma splits each.
MAX_NUMBERS = 25 * MAX_VOLUMES
