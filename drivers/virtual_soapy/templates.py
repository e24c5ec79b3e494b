"""Points a lab file at the virtual radios."""

import itertools
import re


def with_virtual_args(lab_text: str) -> tuple[str, int]:
    """Return the lab file with each `args` naming a virtual radio, and the number of its radios and users."""
    serials, prefix = itertools.count(), "type=soapy," * ("driver: uhd" in lab_text)
    text = re.sub(
        r'args: "?(type|driver)=[^"\n]*"?', lambda _: f'args: "{prefix}driver=virtual,serial={next(serials)}"', lab_text
    )
    return text, next(serials)
