# python training/pretrain.py configs/pretrain/afa-base.yaml runs/afa-base --corpus DATA/corpus
seed: 0
start_from: afa-small
earlier_cycles:
  - steps: 8320
    decay_steps: 1792
    archetype_share: 0.05
    learning_rate: 0.001
    bfloat16: false
    corpus_share: 0.52
    drill_share: 0.0
  - steps: 22016
    decay_steps: 11776
    archetype_share: 0.05
    learning_rate: 0.0006
  - steps: 40960
    decay_steps: 18432
    archetype_share: 0.1
    learning_rate: 0.0004
steps: 42240
decay_steps: 1216
archetype_share: 0.1
batch_size: 64
learning_rate: 0.00005
bfloat16: true
weight_decay: 0.02
band_factor: 1.03
width_floor: 0.015
passes: 2
validation_steps: 1024
damage_share: 0.25
drill_share: 0.14
corpus_share: 0.42
corpus:
  # hourly and finer
  airport_departures: 1.5
  auckland_pedestrians: 3.5
  california_homes: 3.5
  campus_electricity: 4.5
  campus_gas: 2.5
  cloud_microsoft: 4
  datacentre_load: 1.5
  eia_demand: 6
  estuary_water: 3.5
  florida_weather: 3.5
  gas_turbine: 2.5
  house_sensors: 3.5
  household_power: 3
  i94_traffic: 2.5
  malaga_parking: 3
  muenster_bicycles: 3.5
  nyc_weather: 3
  ocean_buoys: 1.5
  renewable_output: 0.7
  solar_pv: 2.5
  uk_grid: 3.5
  water_demand: 3.5
  # daily
  ambulance_responses: 1
  chicago_transit: 2.5
  england_discharges: 2
  folsom_reservoir: 1
  hydrology: 3
  job_postings: 1.2
  online_retail: 2
  package_downloads: 1.5
  resort_bookings: 0.2
  retail_counts: 1.5
  website_visits: 0.03
  # weekly and monthly
  commodities: 2.5
  england_emergency: 1.2
  german_respiratory: 0.8
  sfo_passengers: 1
  us_gas: 3.5
  us_influenza: 0.8
model:
  hidden_size: 96
  intermediate_size: 320
  num_hidden_layers: 4
  num_attention_heads: 4
  whole_history: true
  refiner_size: 224
  context_length: 1536
  max_windows: 64
