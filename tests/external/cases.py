"""Small PEST files that several test files share."""

import struct

import numpy as np

VERSION_1 = """pcf
* control data
restart estimation
4 4 1 1 3
1 1 single point
10.0 -3.0 0.3 0.03 10
* singular value decomposition
1
* parameter groups
g relative 0.01 0.0 switch 2.0 parabolic
* parameter data
k log factor 2.0 0.1 1.5D+02 g 1.0 0.0 1
half tied factor 1.0 0.0 0.0 g 1.0 0.0 1
h none relative -1.5 -5.0 5.0 g 2.0 10.0 1
c fixed factor 7.0 0.0 0.0 other -1.0 0.0
half k
* observation groups
heads
less_flow
g_flow
* observation data
a 1.0 2.0 heads
b 2.0 0.5 less_flow
c 3.0 4.0 g_flow
d 4.0 0.0 heads
* model command line
cp model.in model.out
* model input/output
model.tpl model.in
model.ins model.out
* prior information
pi1 1.0 * h = 1.0 3.0 heads
++par_sigma_range(6) ies_num_reals(50)
"""
VERSION_2 = """pcf version=2
* control data keyword
pestmode estimation
par_sigma_range 6
ies_num_reals 50
* parameter data external
par.csv
* observation data external
obs.txt sep w missing_values missing
* model command line
cp model.in model.out
* model input external
in.csv
* model output
model.ins model.out
"""
FILES = {
    "one.pst": VERSION_1,
    "two.pst": VERSION_2,
    "par.csv": """name,transform,value,lower_bound,upper_bound,group,scale,offset,partied,note
k,log,2.0,0.1,150,g,1,0,,first
half,tied,1.0,0,0,g,1,0,k,
h,none,-1.5,-5,5,g,2,10,,
c,fixed,7,0,0,other,-1,0,,
""",
    "obs.txt": """obsnme obsval weight obgnme standard_deviation
a 1.0 2.0 heads missing
b 2.0 0.5 less_flow missing
c 3.0 4.0 g_flow 0.25
d 4.0 0.0 heads missing
""",
    "in.csv": "pest_file,model_file\nmodel.tpl,model.in\n",
    "model.tpl": "ptf ~\nk = ~k       ~ ~half    ~\n~h       ~~c       ~ 100%\n",
    "model.ins": "pif @\n@k =@ !a! w !b!\nl1 [c]1:10\n& (d)19:20\n",
}


def write_files(folder, files=FILES):
    for name, text in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return folder


def binary_matrix(values, rows, columns, layout):
    """The bytes of a "jco" or "jcb" file."""
    values = np.asarray(values, float)
    entries = [(i, j, values[i, j]) for i, j in np.argwhere(values)]
    if layout == "jco":
        head, widths = (-len(columns), -len(rows)), (12, 20)
        body = [struct.pack("<id", j * len(rows) + i + 1, value) for i, j, value in entries]
    else:
        head, widths = (len(columns), len(rows)), (200, 200)
        body = [struct.pack("<iid", *entry) for entry in entries]
    names = [n.ljust(w).encode() for group, w in zip((columns, rows), widths) for n in group]
    return b"".join([struct.pack("<3i", *head, len(entries)), *body, *names])
