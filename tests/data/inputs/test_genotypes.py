"""Genotype files as they come: lists, filters, ids and alleles."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import confoundreg as cr
from confoundreg.exceptions import DataError, MissingDataWarning, OptionError, SuspectColumnWarning
from confoundreg.linalg import compact

to_bed = pytest.importorskip("bed_reader").to_bed
N, P = 301, 80
RNG = np.random.default_rng(0)
G = RNG.binomial(2, 0.3, (N, P)).astype(np.int8)
Y = 0.8 * G[:, 3] + 0.8 * G[:, 50] + RNG.normal(size=N)
IDS = [f"p{i}" for i in range(N)]
SHUFFLED = RNG.permutation(N)
MARKERS = pd.DataFrame(
    {
        "sid": [f"rs{j}" for j in range(P)],
        "chromosome": np.repeat(["1", "2"], P // 2),
        "bp_position": 100 * np.arange(1, P + 1),
        "allele_1": "A",
        "allele_2": "C",
    }
)


@pytest.fixture(autouse=True, params=[0, 2**24], ids=["packed", "decoded"])
def held(request, monkeypatch):
    monkeypatch.setattr(compact, "DENSE_CELLS", request.param)


@pytest.fixture
def write(tmp_path):
    def write(name="g", calls=G, markers=MARKERS, **people):
        to_bed(
            tmp_path / f"{name}.bed", calls.copy(), {"iid": IDS} | markers.to_dict("list") | people
        )
        return tmp_path / f"{name}.bed"

    return write


def params(y, exog, **options):
    return np.asarray(cr.ConfoundedOLS(y, exog, **options).fit().params)


def test_a_prefix_and_a_list_are_the_one_design(write):
    whole = write()
    halves = [write(f"c{k}", G[:, own], MARKERS[own]) for k, own in enumerate(np.s_[:40, 40:])]
    expected = cr.ConfoundedOLS(Y, whole).fit()
    assert_allclose(expected.params, params(Y, G.astype(float)), atol=1e-9)
    for files in (str(whole)[:-4], halves, cr.Genotypes(halves)):
        res = cr.ConfoundedOLS(Y, files).fit()
        pd.testing.assert_frame_equal(res.summary_frame(), expected.summary_frame(), rtol=1e-9)
    with pytest.raises(DataError, match="each genotype file once"):
        cr.Genotypes([whole, whole])


def test_files_with_other_people_are_joined_on_those_they_share(write):
    rows = SHUFFLED[:280]
    first = write("a", G[:, :40], MARKERS[:40])
    second = write("b", G[rows, 40:], MARKERS[40:], iid=[IDS[i] for i in rows])
    genotypes = cr.Genotypes([first, second])
    assert genotypes.removed.to_dict() == {"people not in every file": 21}
    rows = np.sort(rows)
    assert_allclose(params(Y[rows], genotypes), params(Y[rows], G[rows]), atol=1e-9)


def test_filters_count_what_they_remove(write):
    calls = G.copy()
    calls[:200, 0] = 0
    calls[:200, 1] = 2
    calls[:21, 2] = -127
    calls[:20, 3] = -127
    genotypes = cr.Genotypes(
        write(calls=calls),
        people=IDS[:200],
        markers=MARKERS.sid[:70],
        max_missing=0.1,
        min_maf=0.01,
    )
    expected = {"people": 101, "markers": 10, "max_missing": 1, "min_maf": 2}
    assert genotypes.removed.to_dict() == expected
    assert "200 people, 67 markers" in repr(genotypes)
    marker = genotypes.markers.loc["rs3"]
    assert marker.tolist() == ["1", 400, "A", "C", pytest.approx(G[20:200, 3].mean() / 2), 0.1]
    found = params(Y[:200], genotypes, missing="mean")
    assert_allclose(found, params(Y[:200], calls[:200, 3:70], missing="mean", missing_values=-127))


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"min_maf": 5}, OptionError),
        ({"markers": ["no"]}, DataError),
        ({"people": ["no"]}, DataError),
    ],
)
def test_a_filter_that_leaves_nothing(write, options, error):
    with pytest.raises(error, match=next(iter(options))):
        cr.Genotypes(write(), **options)


def test_everything_labelled_is_matched_by_id(write):
    table = pd.DataFrame({"y": Y, "age": np.cos(SHUFFLED), "w": 1.0 + G[:, 8]}, IDS)
    table["cage"] = np.arange(N) % 60
    rows = np.sort(SHUFFLED[:290])
    given = pd.concat([table.iloc[SHUFFLED[:290]], table[:4].set_axis(list("abcd"))])
    with pytest.warns(MissingDataWarning, match="290 people.* 4 who are only in .* 11 who"):
        model = cr.ConfoundedOLS(given.y, write(), controls=given[["age"]], weights=given.w)
    res = model.fit(cov_type="cluster", cov_kwds={"groups": given.cage})
    own = table.iloc[rows]
    expected = cr.ConfoundedOLS(Y[rows], G[rows], controls=own.age, weights=own.w)
    expected = expected.fit(cov_type="cluster", cov_kwds={"groups": own.cage})
    assert_allclose(res.tvalues, expected.tvalues, atol=1e-8)

    file = io.BytesIO()
    res.save(file)
    file.seek(0)
    for one in (res, cr.load(file)):
        assert_allclose(one.refit(-table.y[::-1]).params, -res.params, atol=1e-8)
    assert_allclose(model.fit_many(table[["y"]][::-1]).params["y"], res.params, atol=1e-8)
    found = res.predict(write(), controls=table[["age"]][::-1])
    assert_allclose(found.iloc[rows], res.fittedvalues, atol=1e-8)


NUMBERS = np.arange(1, N + 1)
FAMILIES = {"fid": [f"f{i // 7}" for i in range(N)], "iid": [str(i % 7 + 1) for i in range(N)]}
PAIRS = pd.MultiIndex.from_arrays([FAMILIES["fid"], np.arange(N) % 7 + 1], names=["FID", "IID"])


@pytest.mark.parametrize(
    ("people", "labels"),
    [
        (FAMILIES, PAIRS),
        (FAMILIES, PAIRS.swaplevel()),
        ({"iid": IDS}, pd.MultiIndex.from_arrays([IDS, IDS])),
        ({"iid": [f"{i:04}" for i in NUMBERS]}, pd.Index(NUMBERS)),
        ({"iid": [str(i) for i in NUMBERS]}, pd.Index([f"{i:04}" for i in NUMBERS])),
        ({"iid": [str(i) for i in NUMBERS]}, pd.Index(NUMBERS.astype(float))),
        ({"iid": ["07", "7", *IDS[2:]]}, pd.Index(["07", "7", *IDS[2:]])),
    ],
)
def test_the_ways_to_name_people(write, people, labels):
    trait = pd.Series(Y, labels).iloc[SHUFFLED]
    assert_allclose(params(trait, write(**people)), params(Y, G), atol=1e-9)


@pytest.mark.parametrize(
    ("people", "labels", "message"),
    [
        (FAMILIES, PAIRS.get_level_values(1), "more than one person"),
        ({"iid": ["01", *map(str, NUMBERS[:-1])]}, NUMBERS, "more than one person"),
        ({"iid": list(map(str, NUMBERS))}, None, "row numbers"),
        ({}, ["p1", *IDS[1:]], "more than one row"),
        ({}, NUMBERS, "No label of endog"),
    ],
)
def test_labels_that_could_be_the_wrong_people(write, people, labels, message):
    with pytest.raises(DataError, match=message):
        cr.ConfoundedOLS(pd.Series(Y, labels), write(**people))


def test_tables_name_the_allele_and_the_place(write):
    calls = G.copy()
    calls[:, 5] = calls[:, 3]
    y = np.where(np.arange(N) < 20, np.nan, Y)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        res = cr.ConfoundedOLS(y, write(calls=calls)).fit()
    res.remove_data()
    described = ["1", 400, "A", "C", pytest.approx(G[20:, 3].mean() / 2)]
    columns = ["chromosome", "position", "allele", "other_allele", "frequency"]
    assert res.summary_frame().loc["rs3", columns].tolist() == described
    found = res.discovery_sets().set_index("lead").loc["rs3"]
    assert found[[*columns, "start", "end"]].tolist() == [*described, 400, 600]
    assert found["coef"] == res.params["rs3"]
    assert "1:400-600" in str(res.summary())
    assert str(res.summary()).count("allele") == 2


@pytest.mark.parametrize(
    ("alleles", "calls"), [("CA", 2 - G), ("TG", G), ("GT", 2 - G), ("ac", G), ("A0", G)]
)
def test_predict_matches_markers_by_name_and_alleles(write, alleles, calls):
    res = cr.ConfoundedOLS(Y, write()).fit()
    markers = MARKERS.assign(allele_1=alleles[0], allele_2=alleles[1])
    assert_allclose(res.predict(write("new", calls[:, ::-1], markers[::-1])), res.fittedvalues)


def test_markers_that_cannot_be_matched_are_named_and_taken_at_their_means(write):
    markers = MARKERS.copy()
    markers.loc[3, "allele_2"] = "T"
    res = cr.ConfoundedOLS(Y, write(markers=markers)).fit()
    markers.loc[7, "sid"] = "another"
    markers.loc[50, "allele_2"] = "G"
    markers.loc[9, ["allele_1", "allele_2"]] = "T", "G"
    with pytest.warns(MissingDataWarning) as caught:
        found = res.predict(write("new", G, markers))
    assert [str(one.message).split(": ")[-1] for one in caught] == ["'rs7'.", "'rs50'.", "'rs3'."]
    expected = np.where(np.isin(np.arange(P), [3, 7, 50]), G.mean(axis=0), G)
    assert_allclose(found, res.predict(expected))


@pytest.mark.parametrize("missing", ["drop", "mean"])
def test_an_array_has_the_missing_calls_of_a_file(write, missing):
    res = cr.ConfoundedOLS(Y, write(), missing=missing).fit()
    calls = G.copy()
    calls[:5, 3] = -127
    assert_allclose(res.predict(calls), res.predict(write("new", calls)))


def test_text_files_are_read_as_plink_reads_them(write):
    path = write()
    path.with_suffix(".bim").write_text("".join(f" 1  rs{j} {j}\tA C\r\n" for j in range(P)))
    path.with_suffix(".fam").write_text("".join(f"NA {name} 0 0 NA NA\n" for name in IDS))
    genotypes = cr.Genotypes(path)
    assert genotypes.markers["position"].tolist() == list(range(P))
    assert genotypes.people.tolist() == IDS


@pytest.mark.parametrize(
    ("name", "command"), [("g.pgen", "--pfile g "), ("g.vcf.gz", "--vcf g.vcf.gz ")]
)
def test_other_formats_get_their_command(name, command):
    with pytest.raises(DataError, match=f"plink2 {command}--make-bed --out g"):
        cr.ConfoundedOLS(Y, name)


@pytest.mark.parametrize("zeros", [0.05, 0.25, 0.6])
def test_plinks_code_for_a_missing_trait(write, zeros):
    trait = np.where(zeros * N > SHUFFLED, 0, 1 + (Y > 1))
    for exog in (G, write()):
        with pytest.warns(SuspectColumnWarning, match="PLINK's coding"):
            cr.ConfoundedOLS(trait, exog)
