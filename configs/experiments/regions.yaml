experiment: regions
scored:
  - name: Influenza, configs/regions.yaml
    config: configs/regions.yaml
    <<: &influenza
      data: data/regions/flu_south_germany.csv.gz
      neighbours: data/regions/flu_south_germany_borders.csv
      train: 312
      last: 416
  - name: Influenza, defaults
    <<: [*influenza, &columns {id: district, time: t, count: count, population: population}]
  - name: Measles, defaults
    <<:
      - *columns
      - &measles
        data: data/regions/measles_weser_ems.csv
        neighbours: data/regions/measles_weser_ems_borders.csv
        train: 65
        last: 78
  - name: Measles, with the unvaccinated share
    <<: [*measles, *columns]
    covariates: susceptible
    modulation_options: {covariates: background}
sizes: [300, 3000]
length: 312
coverage: {regions: 25, length: 150, repeats: 60, missing: [0.0, 0.15]}
quick:
  scored: []
  sizes: []
  coverage: {regions: 4, length: 30, repeats: 1, missing: [0.0]}
