# The numbers in test_relative_doses.py. The data are those of its TRIAL.
library(DoseFinding)
library(MASS)
options(digits = 9)
i <- 0:119
d <- data.frame(dose = c(0, 0.05, 0.2, 0.6, 1)[i %% 5 + 1], age = 20 + (i * 37) %% 51,
                sex = ifelse((i * 7) %% 11 < 5, "F", "M"))
d$y <- d$dose / (0.2 + d$dose) + 0.5 * (d$sex == "M") + 0.02 * d$age + 0.4 * sin(i^2)
fit <- fitMod(dose, y, d, model = "emax", addCovars = ~ sex + age, bnds = c(1e-3, 5))
print(coef(fit))
print(sqrt(diag(vcov(fit))))
print(TD(fit, Delta = 0.4))
same <- nls(y ~ e0 + emax * dose / (ed50 + dose) + m * (sex == "M") + a * age, d,
            setNames(as.list(coef(fit)), c("e0", "emax", "ed50", "m", "a")))
print(confint(same))
