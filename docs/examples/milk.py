"""Does diet change the protein content of cows' milk?"""

import jmcm

milk = jmcm.datasets.load_milk()
model = jmcm.joint_model(
    "protein ~ spline(week, knots=3) + diet", milk,
    variance="week", dependence="log(lag)",
    groups="cow", time="week", structure="hpc",
)  # fmt: skip
result = model.fit()
print(result.summary())
