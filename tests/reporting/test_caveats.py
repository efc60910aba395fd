"""What a figure or a table says of the values that it holds fixed, or cannot vouch for."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jmcm


def rows(n_subjects, times):
    rng, subject = np.random.default_rng(0), np.arange(n_subjects).repeat(len(times))
    data = pd.DataFrame({"id": subject, "t": np.tile(times, n_subjects)})
    data["y"] = rng.normal(size=n_subjects)[subject] + rng.normal(size=len(data))
    return data


def test_a_latent_total_names_the_covariates_that_it_holds():
    data = rows(40, range(4))
    data["count"] = np.random.default_rng(1).poisson(np.exp(data.y / 2))
    data["x"] = (data.id - data.id.mean()) / 7
    data["year"] = np.where(data.id < 25, "early", "late")
    model = jmcm.joint_model("count ~ year + x + (1 | id)", data, family="poisson")
    figure = model.fit().plot()
    assert [text.get_text() for text in figure.axes[-1].texts] == [
        "at year = early, x = 0"
    ]
    plt.close(figure)


def test_tied_times_have_no_sample_values_beside_a_dependence_formula():
    def n_circles(times):
        figure = (
            jmcm.joint_model(
                "y ~ t",
                rows(40, times),
                dependence="lag",
                groups="id",
                time="t",
                structure="gzt",
            )
            .fit()
            .plot()
        )
        plt.close(figure)
        return sum(line.get_linestyle() == "None" for line in figure.axes[2].lines)

    assert n_circles([0, 1, 2]) == 1
    assert n_circles([0, 0, 1, 1, 2, 2]) == 0


def test_a_table_says_if_a_few_subjects_carry_its_standard_errors(tmp_path):
    data = rows(80, range(3)).assign(rare=lambda data: 1.0 * (data.id < 4))
    result = jmcm.joint_model("y ~ rare + (1 | id)", data).fit()
    assert "A few subjects carry" in " ".join(str(result.table()).split())
    result.save(tmp_path / "fit.jmcm", data=False)
    assert str(jmcm.load(tmp_path / "fit.jmcm").table()) == str(result.table())
