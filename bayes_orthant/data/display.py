"""How results show themselves in a notebook."""

from html import escape


class ShownAsText:
    """A result whose `repr` is its summary. Users' names in it stay text."""

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"
