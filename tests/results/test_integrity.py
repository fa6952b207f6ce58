import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from fairm_stats import fairm, load
from tests.helpers import hospitals, punctured

OLD = Path(__file__).parent / "format_3" / "gaussian.json"


@pytest.fixture(scope="module")
def data():
    return punctured(hospitals(), 0.05)


@pytest.fixture(scope="module")
def text(data, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "model.json"
    fairm("y ~ bs(b, df=4) + s + C(c > 0) + a", data, "e", missing="impute", proxies="s").save(path)
    return path.read_text()


def opened(document, folder, **options):
    (folder / "model.json").write_text(json.dumps(document, **options))
    return load(folder / "model.json")


def whole_as_integers(digits):
    return int(float(digits)) if float(digits).is_integer() else float(digits)


def test_sorted_keys_and_rewritten_numbers_change_nothing(text, data, tmp_path):
    for original in (OLD.read_text(), text):
        first = opened(json.loads(original), tmp_path)
        rewritten = json.loads(original, parse_float=whole_as_integers)
        second = opened(rewritten, tmp_path, sort_keys=True)
        assert_frame_equal(second.cov_params(), first.cov_params())
        assert_frame_equal(second.summary_frame(), first.summary_frame(), check_dtype=False)
    assert list(second.screening) == list(first.screening)
    site = data.query("e == 0")
    assert_allclose(*(m.adapt(site, unlabeled=site).params for m in (first, second)))


def test_coefficients_go_by_their_labels(text, data, tmp_path):
    document = json.loads(text)
    expected = opened(document, tmp_path).predict(data)
    table = document["results"]["params"]["series"]
    table["frame"]["value"].reverse()
    table["index"]["labels"].reverse()
    assert_allclose(opened(document, tmp_path).predict(data), expected)


@pytest.mark.parametrize("edit", [None, "n/a", "removed"])
@pytest.mark.parametrize(
    "place",
    [
        "version",
        "results/params/series/frame/value/1",
        "results/params/series/index/labels/1",
        "results/inference/frame/error",
        "results/covariance_matrix/frame/a/0",
        "results/differences_among_environments/fields/centre",
        "results/differences_among_environments/fields/unit",
        "results/fill/fields/covariance/array/0",
        "results/fill",
        "results/short_summary/tables/0/rows",
        "model/encoder/blocks/0",
        "model/encoder/layout/columns/0",
        "model/encoder/variables/0/expression/transforms/0/knots/0",
    ],
)
def test_damage_is_one_error_that_names_the_file(text, tmp_path, place, edit):
    holder = document = json.loads(text)
    *path, last = (int(key) if key.isdigit() else key for key in place.split("/"))
    for key in path:
        holder = holder[key]
    if edit == "removed":
        del holder[last]
    else:
        holder[last] = edit
    with pytest.raises(ValueError, match=r"model\.json' is damaged: "):
        opened(document, tmp_path)
