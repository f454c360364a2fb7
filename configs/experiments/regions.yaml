experiment: regions
choices:
  - <<:
      - &columns {id: district, time: t, count: count, population: population}
      - &measles {data: data/regions/measles_weser_ems.csv, neighbours: data/regions/measles_weser_ems_borders.csv}
    origins: [26, 39, 52]
    ahead: 13
    candidates:
      defaults: {}
      no population: {population: null}
      reach 1: {neighbour_options: {reach: 1}}
      pooled kappa: {pooled: kappa}
      nothing pooled: {shared: [nu, spread]}
      unvaccinated share on b and r: {covariates: susceptible}
      unvaccinated share on b: &share {covariates: susceptible, modulation_options: {covariates: background}}
      season: &season {harmonics: [52]}
      season, and share on b: {<<: [*share, *season]}
  - <<:
      - *columns
      - &influenza {data: data/regions/flu_south_germany.csv.gz, neighbours: data/regions/flu_south_germany_borders.csv}
    origins: [208]
    ahead: 104
    candidates:
      defaults: {}
      order 1: *season
      order 2: &second {<<: *season, modulation_options: {order: 2}}
      order 3: &third {<<: *season, modulation_options: {order: 3}}
      order 1, reach 10: {<<: *season, neighbour_options: {reach: 10}}
      order 2, reach 10: {<<: *second, neighbour_options: {reach: 10}}
      order 3, reach 10: {<<: *third, neighbour_options: {reach: 10}}
scored:
  - {name: "Influenza, chosen", <<: *influenza, config: configs/regions.yaml, train: 312, last: 416}
  - {name: "Influenza, defaults", <<: [*influenza, *columns], train: 312, last: 416}
  - {name: "Measles, chosen", <<: [*measles, *columns, *season], train: 65, last: 78}
  - {name: "Measles, runner-up", <<: [*measles, *columns, *share], train: 65, last: 78}
  - {name: "Measles, defaults", <<: [*measles, *columns], train: 65, last: 78}
sizes: [300, 3000]
length: 312
coverage: {regions: 25, length: 150, repeats: 40, missing: [0.0]}
quick:
  choices: []
  scored: []
  sizes: []
  coverage: {regions: 4, length: 30, repeats: 1, missing: [0.0]}
