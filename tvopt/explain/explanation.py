"""The result of `explain`: titled sections of labelled lines, as text or as a table."""

import html
import textwrap

Section = tuple[str, list[tuple[str, str]]]

_WIDTH = 100


class Explanation(str):
    """Text that also shows as itself at a prompt, and as a table in a notebook."""

    _sections: list[Section]

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        left = 'style="text-align:left;vertical-align:top"'
        rows = []
        for title, lines in self._sections:
            rows.append(f'<tr><th colspan="2" {left}>{html.escape(title)}</th></tr>')
            for line in lines:
                cells = "".join(f"<td {left}>{html.escape(cell)}</td>" for cell in line)
                rows.append(f"<tr>{cells}</tr>")
        return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(rows)}</table>'


def render(sections: list[Section]) -> Explanation:
    indent = 4 + max(len(key) for _, lines in sections for key, _ in lines)
    text = []
    for title, lines in sections:
        text.append(title)
        for key, value in lines:
            first = f"  {key}".ljust(indent)
            text.append(
                textwrap.fill(
                    value,
                    _WIDTH,
                    initial_indent=first,
                    subsequent_indent=" " * indent,
                    break_on_hyphens=False,
                )
            )
    explanation = Explanation("\n".join(text))
    explanation._sections = sections
    return explanation
