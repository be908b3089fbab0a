"""The words by which a title or a header tells load from generation."""


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


LOAD_WORDS = _words("load loads demand demands consumption consumer consumers customers verbrauch lasten")
GENERATION_WORDS = _words(
    "generation generator generators gen gens sgen production erzeugung einspeisung renewables "
    "pv solar photovoltaic wind hydro chp dg dgs der ders"
)
