"""Which legacy code page a text is in.

A table often has no more text than its header, which is too little for statistics of letters. So
each code page is first asked whether it turns the bytes into the everyday writing of one language.
"""

import re
from collections.abc import Callable

# Guessing reads at most this much, from the lines that are not plain ASCII.
_SAMPLE_BYTES = 100_000
# French, German, Spanish, Portuguese, Italian, the Nordic languages, Icelandic and Dutch.
_WESTERN = "àâçéèêëîïôûùüœ äöüßé áéíóúñü áàâãçéêíóôõú àèéìòù åäöæøé áðéíóúýþæö éèëïö"
# Polish, Czech and Slovak, Hungarian, Romanian, and Croatian and Slovene.
_CENTRAL = "ąćęłńóśźż áäčďéěíĺľňóôŕřšťúůýž áéíóöőúüű ăâîşţ čćđšž"
# Signs that stand beside words, and those that may also stand inside one.
_SIGNS = re.compile(r"(?<![^\W\d])[£¥§±©®«¿¡„‘“¼½¾]|[£©®™»“”…‰¹²³ºª](?![^\W\d])|[€°µØ·×–—’•\xa0]")
# East Asian writing has at least this share of everyday characters.
_COMMON_SHARE = 0.8
_WORD = re.compile(r"[^\W\d_]+")
# The commonest syllables of Korean, with those of the usual names of columns.
_HANGUL = frozenset(
    "이다의는에을를하가고지한로기서사은도리자시대수정인어일적아나부제전상주장구해원국보과성동"
    "소중내화여비경우계연위공개용문조신관학회무유간식세방선물마실치분년월날짜온습격변량률율"
    "압력류속거래종평균측값번호농깊높길무게질초단합총액금매출강풍향저최험응형판결목명설역면"
)


def _is_latin(text: str, alphabets: str) -> bool:
    if not all(run.isalpha() and "µ" not in run for run in re.findall(r"[^\x00-\x7f]{4,}", text)):
        return False
    text = _SIGNS.sub(" ", text)
    letters = {sign for sign in text.lower() if not sign.isascii()}
    for word in _WORD.findall(text):
        has_plain_letter = any(map(str.isascii, word))
        has_odd_capital = re.search(r"[a-z][À-ÞŒŠŽŸ]", word)
        if (len(word) > 1 and not has_plain_letter) or has_odd_capital:
            return False
    return any(letters <= set(alphabet) for alphabet in alphabets.split())


def _is_cyrillic(text: str) -> bool:
    text = _SIGNS.sub(" ", text).replace("№", " ")
    words = [word for word in _WORD.findall(text) if not word.isascii()]
    if re.search(r"[^\x00-\x7fА-яЁёІіЇїЄє]", text) or any(re.search("[A-Za-z]", w) for w in words):
        return False
    return any(len(word) > 2 and (word.islower() or word.istitle()) for word in words)


def _is_korean(text: str) -> bool:
    letters = [sign for sign in text if not sign.isascii() and sign.isalpha()]
    are_syllables = len(letters) > 1 and all("가" <= letter <= "힣" for letter in letters)
    return are_syllables and 2 * sum(letter in _HANGUL for letter in letters) > len(letters)


def _is_common(text: str, encoding: str, leads: bytes, least_trail: int) -> bool:
    """East Asian code pages keep their signs and everyday characters under certain first bytes."""
    codes = [sign.encode(encoding, "replace") for sign in text if ord(sign) > 0xFF]
    common = sum(len(code) == 2 and code[0] in leads and code[1] >= least_trail for code in codes)
    return common >= _COMMON_SHARE * len(codes)


def _is_simplified(text: str) -> bool:
    return _is_common(text, "gb18030", bytes([0xA1, 0xA2, 0xA3, 0xA6, *range(0xB0, 0xD8)]), 0xA1)


def _is_traditional(text: str) -> bool:
    has_kana_or_greek = re.search("[ぁ-ヶΑ-Ψ]", text)
    return not has_kana_or_greek and _is_common(text, "big5", bytes(range(0xA1, 0xC7)), 0x40)


def _is_japanese(text: str) -> bool:
    return _is_common(text, "cp932", bytes([*range(0x81, 0x84), *range(0x87, 0x99)]), 0x40)


# In order of preference.
_IS_PLAUSIBLE: dict[str, Callable[[str], bool]] = {
    "cp1252": lambda text: _is_latin(text, _WESTERN),
    "cp1250": lambda text: _is_latin(text, _CENTRAL),
    "mac_roman": lambda text: _is_latin(text, _WESTERN),
    "cp949": _is_korean,
    "gb18030": lambda text: _is_simplified(text) or _is_traditional(text),
    "cp1251": _is_cyrillic,
    "cp932": _is_japanese,
    "big5": _is_traditional,
}


def guess_code_page(data: bytes) -> str:
    """One that decodes all of the data, which are not UTF-8."""
    foreign = b"\n".join(line for line in data.splitlines() if not line.isascii())
    texts = {}
    for encoding in _IS_PLAUSIBLE:
        try:
            texts[encoding] = foreign.decode(encoding)[:_SAMPLE_BYTES]
        except UnicodeError:
            continue
        if _IS_PLAUSIBLE[encoding](texts[encoding]):
            return encoding
    from charset_normalizer import from_bytes

    matches = from_bytes(foreign[:_SAMPLE_BYTES], cp_isolation=list(texts))
    best = matches.best()
    if best is None:
        return next((page for page in ("cp1252", "gb18030") if page in texts), "latin-1")
    # A few accented letters fit many code pages equally. The Western one is then the likeliest.
    western = [match for match in matches if "cp1252" in match.could_be_from_charset]
    return "cp1252" if western and western[0].chaos <= best.chaos else best.encoding
