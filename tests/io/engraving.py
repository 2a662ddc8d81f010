"""Small MusicXML documents, built from short pieces of text."""

OPEN = '<barline location="left"><repeat direction="forward"/></barline>'
CLOSE = '<barline location="right"><repeat direction="backward"/></barline>'
FINAL = '<barline location="right"><bar-style>light-heavy</bar-style></barline>'
SIGNS = {"|:": OPEN, ":|": CLOSE, "||": FINAL, ":|x3": CLOSE.replace('"backward"', '"backward" times="3"')}
DIVISIONS = 24


def note(pitch, beats, *inside, **attributes):
    """A note of a MIDI pitch, spelled with sharps, or a rest if the pitch is None."""
    sound = "<rest/>"
    if pitch is not None:
        step, alter = "CCDDEFFGGAAB"[pitch % 12], int(pitch % 12 in (1, 3, 6, 8, 10))
        sound = f"<pitch><step>{step}</step><alter>{alter}</alter><octave>{pitch // 12 - 1}</octave></pitch>"
    length = f"<duration>{round(beats * DIVISIONS)}</duration>" if beats else "<grace/>"
    return f"<note {' '.join(f'{k}={v!r}' for k, v in attributes.items())}>{sound}{length}{''.join(inside)}</note>"


def move(beats):
    tag = "forward" if beats > 0 else "backup"
    return f"<{tag}><duration>{round(abs(beats) * DIVISIONS)}</duration></{tag}>"


def direction(shown="", sound=""):
    return f"<direction><direction-type>{shown}</direction-type>{f'<sound {sound}/>' * bool(sound)}</direction>"


def notations(*inside):
    return f"<notations>{''.join(inside)}</notations>"


def document(*parts, names=("Violin", "Piano", "Cello"), numbers=None, time=(4, 4)):
    """Each part is a list of its bars' contents. Bar 0 is a pickup."""
    opening = f"<attributes><divisions>{DIVISIONS}</divisions><time><beats>{time[0]}</beats>"
    opening += f"<beat-type>{time[1]}</beat-type></time></attributes>"
    listed = "".join(
        f'<score-part id="P{k}"><part-name>{name}</part-name></score-part>' for k, name in enumerate(names)
    )
    text = f"<score-partwise><part-list>{listed}</part-list>"
    for k, bars in enumerate(parts):
        labelled = enumerate(zip(numbers or range(1, len(bars) + 1), bars))
        measures = (f'<measure number="{label}">{opening * (not n)}{bar}</measure>' for n, (label, bar) in labelled)
        text += f'<part id="P{k}">{"".join(measures)}</part>'
    return text + "</score-partwise>"


def form(text):
    """Bars from a form such as ``|: 1 | [1 2 :| | 3 "Fine"``, where ``n`` is a whole note of pitch 59 + n."""

    def piece(word):
        if word.isdigit():
            return note(59 + int(word), 4)
        if word[0] == "[":
            return f'<barline location="left"><ending number="{word[1:]}" type="start"/></barline>'
        if word == "]":
            return '<barline location="right"><ending number="1" type="stop"/></barline>'
        if word[0] == '"':
            return direction(f"<words>{word[1:-1].replace('_', ' ')}</words>")
        if "=" in word:
            return direction("<words>x</words>", '{}="{}"'.format(*word.split("=")))
        return SIGNS.get(word) or direction(f"<{word}/>")

    return ["".join(map(piece, bar.split())) for bar in text.split(" | ")]
