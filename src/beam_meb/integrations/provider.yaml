# Beam YAML's listing of beam-meb's transforms. The package must be installed where the pipeline is built.
- type: python
  config: {}
  transforms:
    FilterOutliers: beam_meb.integrations.yaml.filter_outliers
    FitModel: beam_meb.integrations.yaml.fit_model
    TagOutliers: beam_meb.integrations.yaml.tag_outliers
