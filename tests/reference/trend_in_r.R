# Makes trend_in_r.json from invented data, with DoseFinding 1.0.3. Run it in this folder.
library(DoseFinding)
library(survival)
set.seed(7)
doses <- c(0, 5, 20, 60, 150)
dose <- rep(doses, c(24, 12, 14, 16, 22))
base <- round(rnorm(length(dose)), 2)
signal <- 0.9 * dose / (15 + dose) + 0.5 * base
data <- data.frame(
  dose, base,
  y = round(signal + rnorm(length(dose), sd = 1.3), 2),
  event = rbinom(length(dose), 1, plogis(1.5 * signal - 0.7)),
  count = rpois(length(dose), exp(signal / 2)),
  time = round(rexp(length(dose), exp(signal)), 4)
)
models <- Mods(
  linear = NULL, emax = c(5, 40), exponential = 60, quadratic = -0.005, sigEmax = c(30, 3),
  logistic = rbind(c(50, 10), c(10, 4)), betaMod = c(0.33, 2.31),
  doses = doses, addArgs = list(scal = 200)
)
control <- mvtnorm.control(maxpts = 2e6, abseps = 5e-5)
numbers <- function(test) list(statistic = c(test$tStat), pvalue = attr(test$tStat, "pVal"))
general <- function(fit, ...) {
  kept <- grep("dose", names(coef(fit)))
  numbers(MCTtest(
    tail(doses, length(kept)), coef(fit)[kept], S = vcov(fit)[kept, kept], models = models,
    type = "general", placAdj = TRUE, mvtcontrol = control, ...
  ))
}
exactly <- glm.control(epsilon = 1e-12)
found <- list(
  data = as.list(data),
  covariate = numbers(MCTtest(dose, y, data, models, addCovars = ~base, mvtcontrol = control)),
  logistic = general(glm(event ~ factor(dose) + base, binomial, data, control = exactly)),
  poisson = general(
    glm(count ~ factor(dose) + base, poisson, data, control = exactly), alternative = "two.sided"
  ),
  cox = general(coxph(Surv(time) ~ factor(dose) + base, data, ties = "breslow"))
)
written <- function(x) {
  if (!is.list(x)) return(paste0("[", paste(signif(x, 9), collapse = ", "), "]"))
  paste0("{", paste0('"', names(x), '": ', sapply(x, written), collapse = ",\n"), "}")
}
writeLines(written(found), "trend_in_r.json")
