package gitconfig

import "errors"

// Reader looks up many keys and gathers their errors, so that the caller checks once.
type Reader struct {
	config *Config
	err    error
}

// NewReader returns a Reader of config.
func NewReader(config *Config) *Reader { return &Reader{config: config} }

// Bool is [Config.Bool]. A bad value reads as false.
func (r *Reader) Bool(key string, fallback bool) bool {
	value, err := r.config.Bool(key, fallback)
	r.err = errors.Join(r.err, err)
	return value
}

// Int is [Config.Int]. A bad value reads as zero.
func (r *Reader) Int(key string, fallback int64) int64 {
	value, err := r.config.Int(key, fallback)
	r.err = errors.Join(r.err, err)
	return value
}

// Err returns the errors of all look-ups so far. Each names its key and value.
func (r *Reader) Err() error { return r.err }
