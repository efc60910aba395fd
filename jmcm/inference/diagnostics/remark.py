"""One thing that is said about a fit, as a warning or as a note under its summary."""

from typing import NamedTuple


class Remark(NamedTuple):
    """A statement about a fit, with any advice to the programmer kept apart from it.

    Attributes
    ----------
    statement : str
        Whole sentences, which can stand alone in a paper.
    advice : str
        What to change in the call, and any detail that serves only that end.
    joint : str
        What replaces the statement's last full stop when the advice follows it.
    category : type or None
        The class of the warning, or None for a note. Its rule sets this.
    is_for_readers : bool
        Whether the statement matters to the reader of a paper. Its rule sets this.
    in_words : str
        What a paper prints in place of a statement that names an argument.
    rule : str
        The name of the rule that found it, if one did.
    """

    statement: str
    advice: str = ""
    joint: str = ". "
    category: type[Warning] | None = None
    is_for_readers: bool = True
    in_words: str = ""
    rule: str = ""

    @property
    def text(self) -> str:
        """The statement and the advice, as a warning or a printed summary gives them."""
        if not self.advice:
            return self.statement
        return self.statement.removesuffix(".") + self.joint + self.advice

    @property
    def as_note(self) -> "Remark":
        """The remark as it stands under a table, where a warning says that it is one."""
        if self.category is None:
            return self
        return self._replace(statement=f"Warning: {self.statement}", category=None)
