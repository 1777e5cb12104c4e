"""Formats that are recognised but not read: those of R, MATLAB, SAS and SPSS."""

import re

from mpecdemand.errors import InputError

# By the pattern of a file's first bytes, what it is and the line that converts it. {path} stands for the file.
FOREIGN = {
    rb"RD[XAB][23]\n": (
        "It is an R workspace. In R, save a table of it with: load({path}); write.csv(NAME, 'table.csv', row.names = "
        "FALSE). Without R, install rdata and pass rdata.read_rda({path})['NAME'] in place of the path."
    ),
    rb"X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\n[23]\n\d{6}\n": (
        "It is an R object. In R, convert it with: write.csv(readRDS({path}), 'table.csv', row.names = FALSE). "
        "Without R, install rdata and pass rdata.read_rds({path}) in place of the path."
    ),
    rb"MATLAB \d\.\d MAT-file|# Created by Octave|Octave-1-[LB]": (
        "It is a MATLAB file. In MATLAB, save the variables that have a row for each observation with: load({path}); "
        "writetable(table(NAME1, NAME2), 'table.csv'). Without MATLAB, for matrices saved in version 7 or earlier, "
        "pass {{name: scipy.io.loadmat({path})[name] for name in ['NAME1', 'NAME2']}} in place of the path."
    ),
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB": (
        "It is a SAS file. Pass pandas.read_sas({path}, encoding='latin-1') in place of the path."
    ),
    rb"\$FL[23]@\(#\)": (
        "It is an SPSS file. Install pyreadstat, and pass pandas.read_spss({path}) in place of the path."
    ),
}


def refuse_foreign(raw: bytes, path: str) -> None:
    """Refuse the files of R, MATLAB, SAS and SPSS, with the line that converts them."""
    for signature, message in FOREIGN.items():
        if re.match(signature, raw):
            raise InputError(message.format(path=repr(path)))
