"""Files as people type them and as editors save them give the clean file's problem."""

import unicodedata

import pytest
from small_problem import problem, with_rate

import safefilter as sf

pytestmark = pytest.mark.filterwarnings("error")
CLEAN = """name = "arm"
unsafe = "-1 < theta < 1 and omega**2 > 4"
horizon = "converge"

[states]
theta = { range = ["-pi", "pi"], points = 12, periodic = true }
omega = { range = [-3.0, 3.0], points = 11 }

[controls]
u = [-0.5, 0.5]  # N m

[dynamics]
theta = "omega"
omega = "u - 2 * sin(theta)"
"""
GREEK = CLEAN.replace("theta", "θ").replace("omega", "ω")


def load(tmp_path, content):
    path = tmp_path / "arm.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return sf.Problem.load(path)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_unicode_encodings_and_line_ends(tmp_path, encoding, newline):
    greek = load(tmp_path, GREEK.replace("\n", newline).encode(encoding))
    assert greek.states == ("θ", "ω")
    in_latin = greek.to_toml().replace("θ", "theta").replace("ω", "omega")
    assert sf.Problem.from_toml(in_latin) == sf.Problem.from_toml(CLEAN)


def test_a_code_page_is_read_quietly_where_the_choice_of_page_cannot_matter(tmp_path):
    western = CLEAN.replace("**2", "²").replace("2 * ", "2 × ").replace("N m", "réglé à 20°")
    for content in (western.encode("cp1252"), CLEAN.replace("N m", "момент").encode("cp1251")):
        assert load(tmp_path, content) == sf.Problem.from_toml(CLEAN)


@pytest.mark.parametrize(
    ("text", "page"), [(GREEK, "1253"), (CLEAN.replace("omega", "vélocité"), "1252")]
)
def test_a_code_page_that_decides_the_names_is_announced(tmp_path, text, page):
    with pytest.warns(sf.SafeFilterWarning, match=f"not UTF-8.*{page}"):
        assert load(tmp_path, text.encode(f"cp{page}")) == sf.Problem.from_toml(text)


def test_a_stray_byte_in_a_comment_leaves_the_rest_as_utf8(tmp_path):
    assert load(tmp_path, GREEK.encode().replace(b"N m", b"20\xb0")) == sf.Problem.from_toml(GREEK)


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        ("-", "−"),
        ("-", "–"),
        (" = ", "\u00a0=\u00a0"),
        ("0.5", ".5"),
        ("3.0", "3."),
        ("true", "True"),
        ('"omega"', "“omega”"),
        ('"converge"', '"Converge"'),
        ('"converge"', "inf"),
        ("points = 12", "points = 12.0"),
        ("[states]", "[states]\u200b"),
        (CLEAN, f"```toml\n{CLEAN}```\n"),
    ],
)
def test_what_toml_forbids_but_has_one_meaning(tmp_path, clean, typed):
    assert clean in CLEAN
    assert load(tmp_path, CLEAN.replace(clean, typed)) == sf.Problem.from_toml(CLEAN)


@pytest.mark.parametrize(
    ("typed", "clean"),
    [
        ("x^2 + y", "(x**2) + y"),
        ("-x^2", "-(x**2)"),
        ("2*x^-2*y", "2 * x**(-2) * y"),
        ("x² − y⁻¹", "x**2 - y**-1"),
        ("2·x × y ÷ π", "2 * x * y / pi"),
        ("2·10⁻³ * x", "0.002 * x"),
        ("1e−3 * x", "0.001 * x"),
        ("np.sin(psi) + math.cos(psi) * np.pi", "sin(psi) + cos(psi) * pi"),
        ("numpy.arctan2(y, x) + jnp.maximum(x, y)", "atan2(y, x) + max(x, y)"),
        ("clip(x,0,1) + max(x,0)", "min(max(x, 0), 1) + max(x, 0)"),
        ("np.where(x > 0, y, u)", "y if 0 < x else u"),
        ("x  # drift\n  + y", "x + y"),
    ],
)
def test_expressions(typed, clean):
    assert with_rate(typed) == with_rate(clean)


@pytest.mark.parametrize(
    "typed",
    ["x <= 1 and y >= 2", "1 > x and y > 2", "x ≤ 1 ∧ y ≥ 2", "x<1 && y>2", "(x < 1) & (y > 2)"],
)
def test_conditions(typed):
    assert problem(unsafe=typed) == problem(unsafe="x < 1 and 2 < y")


@pytest.mark.parametrize(
    ("declared", "used"),
    [
        *((name, name) for name in ("E", "I", "S", "e", "gamma", "beta", "lambda_", "lambda")),
        *((name, name) for name in ("pi", "sin", "np", "Δv", "ẋ", "速度")),
        ("µ", "μ"),
        ("ϕ", "φ"),
        ("x1", "x₁"),
        ("é", unicodedata.normalize("NFD", "é")),
    ],
)
def test_names(declared, used):
    made = sf.Problem(
        states={declared: {"range": (0, 9), "points": 5}},
        dynamics={used: f"2 * {used} + np.sin(0)"},
        unsafe=f"{used}^2 > 4",
        horizon=1,
    )
    assert (made.states, made.derivative([3], [])[0], made.level([3])) == ((declared,), 6, -5)
    assert sf.Problem.from_toml(made.to_toml()) == made
