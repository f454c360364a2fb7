experiment: start_speed
data: data/counts/measles_tokyo_weekly.csv
release: 7043fe5
# Our flags, and the release's, which has no rivals.
commands: [["", ""], [--rivals off, ""], [--horizon 8, --horizon 8]]
repeats: 3
quick: {release: null, commands: [[--loss icll --starts 1, ""]], repeats: 1}
