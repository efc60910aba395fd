"""Does diet change the protein content of cows' milk?"""

import jmcm

milk = jmcm.datasets.load_milk()  # 79 cows on three diets, measured weekly
model = jmcm.joint_model(
    "protein ~ spline(week, knots=3) + diet",  # the mean
    milk,
    variance="first + week",  # the log variance: a trend, and the first week differs
    dependence="poly(lag, 3)",  # how two visits are related, by the time between them
    groups="cow",
    time="week",
)
result = model.fit()
print(result.summary())
result.plot().savefig("milk.png")
