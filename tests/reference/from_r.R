# Writes from_r.json: what emmeans and multcomp give on trial.csv, an invented data set that this
# script also writes. Run it in this folder: Rscript from_r.R
suppressMessages({library(emmeans); library(multcomp); library(sandwich)})
set.seed(20)
n <- 150
d <- data.frame(
  arm = sample(c("a", "b", "c", "d"), n, TRUE, c(4, 3, 2, 2)),
  site = sample(c("north", "south", "west"), n, TRUE, c(3, 2, 2)),
  age = round(20 + rlnorm(n, 3, 0.5), 1), dose = sample(c(1, 2, 5, 10, 30), n, TRUE))
effect <- c(a = 0, b = 0.15, c = 0.55, d = 0.8)[d$arm] + 0.4 * (d$site == "south" & d$arm == "b")
d$y <- round(10 + 2 * effect + (0.05 + 0.04 * effect) * (d$age - 40) + log(d$dose) + rnorm(n, 0, 2), 2)
d$level <- round(exp(3 + 0.4 * effect + 0.3 * log(d$dose) + rnorm(n, 0, 0.3)), 2)
d$cured <- rbinom(n, 1, plogis(-1.2 + effect + 0.8 * log(d$dose) - 0.02 * (d$age - 40)))
d$events <- rpois(n, exp(0.5 + 0.6 * effect + 0.01 * d$age))
write.csv(d, "trial.csv", row.names = FALSE, quote = FALSE)
d <- read.csv("trial.csv", stringsAsFactors = TRUE)

found <- list()
keep <- function(name, ...) found[[name]] <<- list(...)
fine <- function() GenzBretz(maxpts = 3e5, abseps = 2e-5)
quantile_for <- function(h) attr(confint(h, calpha = adjusted_calpha(algorithm = fine()))$confint, "calpha")
# emmeans' own "mvt" is good to about three digits, so its grids get multcomp's finer constant.
from_grid <- function(name, grid, tests = TRUE) {
  df <- summary(grid)$df[1]
  h <- glht(parm(predict(grid, type = "link"), vcov(grid), df = if (is.finite(df)) df else 0))
  c <- quantile_for(h)
  shown <- summary(grid, type = "response", by = NULL)
  mvt <- confint(grid, type = "response", by = NULL, adjust = "mvt")
  ends <- mvt[, attr(mvt, "clNames")]
  keep(name, estimate = shown[[attr(shown, "estName")]], se = shown$SE, c = c,
       lower = ends[[1]], upper = ends[[2]],
       pvalue = if (tests) test(grid, by = NULL, adjust = "mvt")$p.value else numeric())
}
later <- function(grid, ...) contrast(grid, "trt.vs.ctrl", ...)
from_glht <- function(name, h) keep(
  name, estimate = coef(h), se = sqrt(diag(vcov(h))), c = quantile_for(h),
  pvalue = summary(h, test = adjusted(algorithm = fine()))$test$pvalues)

crossed <- lm(y ~ arm * site + age + log(dose), d)
from_grid("marginal means", emmeans(crossed, "arm"), FALSE)
from_grid("marginal differences", later(emmeans(crossed, "arm")))
from_grid("by", later(emmeans(crossed, ~ arm | site)))
sloped <- lm(y ~ arm * age + site, d)
from_grid("slopes", later(emtrends(sloped, "arm", var = "age")))
curved <- lm(y ~ arm * (age + I(age^2)), d)
from_grid("slopes at 50", later(emtrends(curved, "arm", "age", at = list(age = 50), delta.var = 1e-6)))
logged <- lm(log10(level) ~ arm + site + log(dose), d)
from_grid("medians", emmeans(logged, "arm"), FALSE)
from_grid("geometric ratios", later(emmeans(logged, "arm")))
from_grid("roots", emmeans(lm(sqrt(level) ~ arm + site, d), "arm"), FALSE)
tight <- glm.control(1e-13, 50)
logistic <- glm(cured ~ arm + site + age + log(dose), binomial, d, control = tight)
from_grid("probabilities", emmeans(logistic, "arm"), FALSE)
from_grid("odds ratios", later(emmeans(logistic, "arm")))
from_grid("risk differences", later(regrid(emmeans(logistic, "arm"))))
from_grid("odds ratios by age", later(emmeans(logistic, "age", at = list(age = c(40, 30, 60, 80)))))
from_grid("rate ratios", later(emmeans(glm(events ~ arm * site + age, poisson, d, control = tight), "arm")))
# A grid with a point for each row and arm, averaged after it is mapped.
rows <- do.call(rbind, lapply(levels(d$arm), function(a) transform(d, arm = factor(a, levels(d$arm)))))
each <- regrid(emmobj(coef(logistic), vcov(logistic), list(row = seq_len(n), arm = levels(d$arm)),
                      model.matrix(logistic, data = rows), df = Inf, tran = "logit"))
from_grid("standardised risks", emmeans(each, "arm"), FALSE)
from_grid("standardised differences", later(emmeans(each, "arm")))
keep("bioequivalence", pvalue = test(later(emmeans(logged, "arm")), delta = log10(1.5), adjust = "none")$p.value)

plain <- lm(y ~ arm + age, d)
for (family in c("GrandMean", "Williams", "Changepoint"))
  from_glht(family, glht(plain, mcp(arm = family)))
from_glht("Williams greater", glht(plain, mcp(arm = "Williams"), alternative = "greater"))
from_glht("matrix", glht(plain, mcp(arm = rbind(c(-3, -1, 1, 3), c(1, -1, -1, 1)))))
from_glht("sandwich", glht(plain, mcp(arm = "Dunnett"), vcov = sandwich))
pairs <- glht(plain, mcp(arm = "Tukey"))
for (type in c("free", "Westfall"))
  keep(type, pvalue = summary(pairs, test = adjusted(type, algorithm = fine()))$test$pvalues)
for (type in c("holm", "Shaffer"))
  keep(type, pvalue = summary(pairs, test = adjusted(type))$test$pvalues)
d$amount <- factor(d$dose)
keep("letters", letters = cld(glht(lm(y ~ amount + arm + age, d), mcp(amount = "Tukey")))$mcletters$Letters)

written <- function(x) paste0("[", paste(
  if (is.character(x)) dQuote(x, FALSE) else signif(as.vector(x), 10), collapse = ", "), "]")
entry <- function(own) paste0("{", paste0('"', names(own), '": ', sapply(own, written), collapse = ", "), "}")
found$versions <- lapply(c(emmeans = "emmeans", multcomp = "multcomp"), function(p) format(packageVersion(p)))
writeLines(c("{", paste0('  "', names(found), '": ', sapply(found, entry), collapse = ",\n"), "}"), "from_r.json")
