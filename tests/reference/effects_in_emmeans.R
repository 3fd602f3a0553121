# Writes effects_in_emmeans.json: ratios, slopes, effect sizes and offsets on trial.csv, by emmeans.
# Run it in this folder: Rscript effects_in_emmeans.R
suppressMessages(library(emmeans))
d <- read.csv("trial.csv", stringsAsFactors = TRUE)
control <- glm.control(epsilon = 1e-13)
found <- list()
keep <- function(name, grid) {
  shown <- confint(grid, type = "response", by = NULL, adjust = "none")
  ends <- shown[, attr(shown, "clNames")]
  found[[name]] <<- list(estimate = shown[[attr(shown, "estName")]], se = shown$SE,
                         lower = ends[[1]], upper = ends[[2]])
}
later <- function(grid) contrast(grid, "trt.vs.ctrl")

logistic <- glm(cured ~ arm + site + age + log(dose), binomial, d, control = control)
probit <- update(logistic, family = binomial("probit"))
logged <- lm(log10(level) ~ arm + site + log(dose), d)
plain <- lm(y ~ arm + site + age, d)
counts <- glm(events ~ arm + age + offset(log(dose)), poisson, d, control = control)
keep("risk ratios", later(regrid(emmeans(logistic, "arm"), "log")))
keep("odds ratios under a probit", later(regrid(emmeans(probit, "arm"), "logit")))
keep("ratios of means", later(regrid(emmeans(plain, "arm"), "log")))
keep("original differences", later(regrid(emmeans(logged, "arm"))))
keep("effect sizes", eff_size(emmeans(plain, "arm"), sigma(plain), df.residual(plain),
                              method = "trt.vs.ctrl"))
keep("slopes of probabilities", emtrends(logistic, "arm", "age", at = list(site = "west"),
                                         regrid = "response", delta.var = 5e-4))
keep("offset", emmeans(counts, "arm", offset = log(1000)))
writeLines(jsonlite::toJSON(found, digits = 10, pretty = TRUE), "effects_in_emmeans.json")
