"""Does diet change the protein content of cows' milk?"""

import jmcm

milk = jmcm.datasets.load_milk()
mean = "protein ~ spline(week, knots=3) + diet"
keys = {"groups": "cow", "time": "week"}

default = jmcm.joint_model(mean, milk, **keys).fit()  # fit
print(default.check().query("flagged")["advice"].to_string(), end="\n\n")  # check
best = jmcm.select_covariance(mean, milk, **keys).best  # improve
print(jmcm.compare({"default": default, "best": best}, components=["mean"]))  # report
