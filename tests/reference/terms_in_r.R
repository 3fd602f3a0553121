# Writes terms_in_r.json: what emmeans gives for trends, interactions, joint tests and nested
# factors. It reads trial.csv, and writes two more invented data sets. Run it in this folder.
suppressMessages({library(emmeans); library(sandwich); library(survival)})
emm_options(msg.interaction = FALSE, msg.nesting = FALSE)
d <- read.csv("trial.csv", stringsAsFactors = TRUE)
d$step <- factor(d$dose)
found <- list()
estimates <- function(name, grid) {
  shown <- summary(grid, type = "response", by = NULL)
  found[[name]] <<- list(estimate = shown[[attr(shown, "estName")]], se = shown$SE)
}
tests <- function(name, fit, ...) {
  shown <- joint_tests(fit, showconf = FALSE, ...)
  found[[name]] <<- list(df = shown$df1, pvalue = shown$p.value)
  names(found[[name]]$df) <<- shown[["model term"]]
}

crossed <- lm(y ~ arm * site + age, d)
estimates("trend", contrast(emmeans(crossed, "arm"), "poly"))
estimates("trend by", contrast(emmeans(crossed, ~ arm | site), "poly"))
doses <- as.list(as.data.frame(contr.poly(5, scores = c(1, 2, 5, 10, 30))))
estimates("trend at doses", contrast(emmeans(lm(y ~ step + arm, d), "step"), doses))
estimates("tetrads", contrast(emmeans(crossed, ~ arm * site), interaction = "trt.vs.ctrl1"))
counts <- glm(events ~ arm * site + age, poisson, d, control = glm.control(1e-13, 50))
estimates("ratios of ratios", contrast(emmeans(counts, ~ arm * site), interaction = "trt.vs.ctrl1"))
estimates("tetrads of rates", contrast(regrid(emmeans(counts, ~ arm * site)), interaction = "trt.vs.ctrl1"))

tests("crossed", crossed)
tests("slopes", lm(y ~ arm * site * age + dose, d))
tests("two numbers", lm(y ~ arm + age * dose, d))
tests("counts", counts)
tests("sandwich", crossed, vcov. = vcovHC(crossed, "HC3"))
tests("empty cell", lm(y ~ arm * site + age, subset(d, arm != "b" | site != "west")))
tests("cox", coxph(Surv(level, cured) ~ arm * site + age, d, ties = "breslow", eps = 1e-11))

set.seed(24)
s <- data.frame(state = rep(c("A", "B"), c(5, 6)), district = rep(paste0("d", 1:5), c(2, 3, 1, 2, 3)),
                school = sprintf("s%02d", 1:11))
s$own_district <- ave(s$district, s$state, FUN = function(x) paste0("d", match(x, unique(x))))
s$own_school <- ave(s$school, s$district, FUN = function(x) paste0("s", seq_along(x)))
s <- s[rep(1:11, sample(4:7, 11, TRUE)), ]
s$arm <- ave(s$school, s$school, FUN = function(x) rep_len(c("a", "b"), length(x)))
s$y <- round(rnorm(11)[factor(s$school)] + (s$arm == "b") + rnorm(nrow(s)), 2)
write.csv(s, "schools.csv", row.names = FALSE, quote = FALSE)
nested <- lm(y ~ state + district + school + arm, read.csv("schools.csv", stringsAsFactors = TRUE))
for (name in c("state", "district", "school", "arm")) estimates(name, emmeans(nested, name))
tests("nested", nested)

x <- data.frame(subject = rep(1:23, each = 2), period = 1:2)
x$sequence <- ifelse(x$subject <= 11, "RT", "TR")
x$trt <- substr(x$sequence, x$period, x$period)
x$auc <- round(exp(5 + rnorm(23, 0, 0.4)[x$subject] + rnorm(46, 0, 0.18)), 1)
write.csv(x, "crossover.csv", row.names = FALSE, quote = FALSE)
x[1:4] <- lapply(x[1:4], factor)
crossover <- lm(log(auc) ~ sequence + subject + period + trt, x)
estimates("geometric means", emmeans(crossover, "trt"))
estimates("sequences", contrast(emmeans(crossover, "sequence"), "revpairwise"))
tests("crossover", crossover)

numbers <- function(x) {
  text <- sprintf("%.10g", x)
  if (is.null(names(x))) return(paste0("[", toString(text), "]"))
  paste0("{", toString(sprintf('"%s": %s', names(x), text)), "}")
}
entry <- function(x) paste0("{", toString(sprintf('"%s": %s', names(x), sapply(x, numbers))), "}")
lines <- sprintf('"%s": %s', names(found), sapply(found, entry))
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), "terms_in_r.json")
