"""Reading a matplotlib figure without drawing it."""

from matplotlib.text import Text


def texts(figure):
    """Return the figure's words on one line, except those of ticks that are yet to be made."""
    return " ".join(each.get_text() for each in figure.findobj(Text)).replace("\n", " ")
