"""Keep a spreadsheet from running or altering the text in a CSV cell."""

import re
import unicodedata

_FORMULA = re.compile(r"\s*[=+\-@'＝＋－＠]|[\t\r\n]")
# Where the list separator is a semicolon or tab, what follows one starts a cell of its own.
_AFTER_SEPARATOR = re.compile(r"(?<=[;\t\r\n])(?=[\s\"]*[=+\-@])")
# These keep their meaning in every locale. From 12 digits on, a number is shown and saved rounded.
_UNHARMED = re.compile(
    r"0|[1-9][0-9]{0,10}|[0-9]{4}-[0-9]{2}-[0-9]{2}([ T][0-9]{2}:[0-9]{2}[0-9:.+Z-]*)?"
)
_CONSTANT = re.compile(
    r"true|false|wahr|falsch|vrai|faux|verdadero|falso|vero|#(n/a|[a-z/0]+[!?])", re.IGNORECASE
)
_MONTHS = (
    "january february march april may june july august september october november december "
    "januar februar märz mrz mai juni juli oktober dezember "
    "janvier février mars avril juin juillet août septembre octobre novembre décembre "
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre"
)
_MONTH_WORDS = {month[:n] for month in _MONTHS.split() for n in (3, 4, None)}
# The letters of an exponent, a time of day, an East Asian date and a currency.
_PART_OF_A_NUMBER = re.compile(
    r"(?<=[\d.,])e(?=[+-]?\d)|(?<=\d)t(?=\d)|(?<=\d)\s*[ap]m\b|(?<=\d)\s[ap]$|(?<=\d)[年月日]"
    r"|\b(chf|eur|kr|zł|kč)\b|\br\$"
)
_WORD = re.compile(r"[^\W\d]+")


def kept_as_text(text: str) -> str:
    """With a leading apostrophe if it would become a formula, a number, a date or a time."""
    altered = _FORMULA.match(text) or _CONSTANT.fullmatch(text.strip()) or _is_a_value(text)
    return "'" * bool(altered) + _AFTER_SEPARATOR.sub("'", text)


def _is_a_value(text: str) -> bool:
    """Locales have too many forms to list, so any digit with no ordinary word beside it counts."""
    if _UNHARMED.fullmatch(text):
        return False
    text = unicodedata.normalize("NFKC", text).strip().lower()
    words = _WORD.findall(_PART_OF_A_NUMBER.sub(" ", text))
    return any(map(str.isdigit, text)) and _MONTH_WORDS.issuperset(words)
