"""Network formats that are not read, each known by its first lines, with the way round."""

import re

_TO_JSON = "and save that with pandapower.to_json"
_TABLES = "export its buses and branches as CSV tables"
_FORMATS = (
    (
        r"\A\s*@!|\A\s*[01]\s*[,\s]\s*\d+\.?\d*\s*(?:,\s*\d\d\s*,|/|\n)|(?i:end of bus data)|PSS.{0,3}E-\d\d"
        r"|\"caseid\"",
        "a PSS/E raw file",
        "convert it with MATPOWER's psse2mpc, and save that with savecase as a .m file",
    ),
    (
        r"<rdf:RDF|iec\.ch/TC57|_(?:EQ|SSH|TP)[\w-]*\.xml",
        "CIM or CGMES",
        f"load it with pandapower's CIM converter (from_cim), {_TO_JSON}",
    ),
    (
        r"\$\$(?:General|Elm\w+);|\.ElmNet",
        "a PowerFactory export",
        f"use pandapower's PowerFactory converter, {_TO_JSON}",
    ),
    (r"(?m:^##[CN]\b)", "a UCTE file", f"load it with pandapower's UCTE converter (from_ucte), {_TO_JSON}"),
    (r"(?m:^[ \t]*+(?:module powerflow|object (?:node|meter|overhead_line)\b))", "a GridLAB-D model", _TABLES),
    (r"(?m:^\[(?:SECTION|SOURCE|HEADNODES)\])", "a CYME export", _TABLES),
    (
        r"\A[^\n]*\bbus0\b[^\n]*\bbus1\b",
        "a table of PyPSA, eDisGo or ding0",
        "rename name to id, v_nom to vn_kv, bus0 and bus1 to from_bus and to_bus, the lines' r and x to r_ohm and "
        "x_ohm, their length to length_km and s_nom to 'rating (MVA)', the loads' power to 'load (MW)' and the "
        "generators' to 'generation (MW)'. In place of the slack generator, give the buses a column source, "
        "with yes at its bus. Transformers need hv_bus, lv_bus, 'rating (MVA)', vk_percent and vkr_percent",
    ),
    (r"\"sym_load\"|\"u_rated\"", "a power-grid-model file", _TABLES),
    (
        r"\Aid;(?:type;vmSetp|nodeA;nodeB)",
        "one of SimBench's CSV files",
        f"load the folder with simbench.csv2pp, {_TO_JSON}",
    ),
)


def foreign_format(data: bytes) -> str | None:
    """What to tell the user, if these are the bytes of such a file."""
    head = data[:100_000].replace(b"\0", b"").decode("latin-1").lstrip("ÿþï»¿").replace("\r", "")
    for mark, name, way_round in _FORMATS:
        if re.search(mark, head):
            return f"this is {name}, which is not read: {way_round}"
    return None
