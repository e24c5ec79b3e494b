"""Points a lab file at the virtual radios."""

import itertools
import re


def with_virtual_args(lab_text: str) -> tuple[str, int]:
    """The text with only its radios' `args` changed, and how many radios and users it has."""
    serials, prefix = itertools.count(), "type=soapy," * ("driver: uhd" in lab_text)
    text = re.sub(
        r'args: "?(type|driver)=[^"\n]*"?', lambda _: f'args: "{prefix}driver=virtual,serial={next(serials)}"', lab_text
    )
    return text, next(serials)
