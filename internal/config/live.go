package config

import (
	"reflect"
	"sync"
	"sync/atomic"
	"time"

	"packd/internal/base/limits"
)

// Live is a configuration that can be replaced while requests read it.
type Live struct {
	source  Source
	current atomic.Pointer[Config]

	reloading sync.Mutex
	loaded    content // what current was parsed from
}

// Open loads a configuration for later reloading.
func Open(source Source) (*Live, error) {
	file, err := source.read()
	if err != nil {
		return nil, err
	}
	live := &Live{source: source}
	if err := live.apply(file); err != nil {
		return nil, err
	}
	return live, nil
}

// Fixed wraps a configuration that has no file.
func Fixed(cfg *Config) *Live {
	live := &Live{}
	live.current.Store(cfg)
	return live
}

// Current returns the same pointer until the next successful reload. Take it once per request.
func (l *Live) Current() *Config { return l.current.Load() }

// Source says where the configuration came from.
func (l *Live) Source() Source { return l.source }

// Reload reads the file again. If it is bad, gone or emptied, the old configuration stays.
func (l *Live) Reload() error {
	if l.source.Path == "" {
		return nil
	}
	l.reloading.Lock()
	defer l.reloading.Unlock()
	file, err := l.source.readSettled(func() { time.Sleep(settleTime) })
	if err != nil {
		return err
	}
	if err := file.checkReplaces(l.loaded, l.source.Path); err != nil {
		return err
	}
	return l.apply(file)
}

func (l *Live) apply(file content) error {
	cfg, err := Parse(l.source.Path, file.text)
	if err != nil {
		return err
	}
	l.loaded = file
	l.current.Store(cfg)
	return nil
}

// NeedRestart names the tables that differ in next and that a running server does not read again.
// Those are tagged reload:"restart" in Config.
func (c *Config) NeedRestart(next *Config) (tables []string) {
	for field, value := range reflect.ValueOf(c).Elem().Fields() {
		if field.Tag.Get("reload") == "restart" && !reflect.DeepEqual(value.Interface(), reflect.ValueOf(next).Elem().FieldByIndex(field.Index).Interface()) {
			tables = append(tables, field.Tag.Get("toml"))
		}
	}
	if sharedLimits(c.Limits) != sharedLimits(next.Limits) {
		tables = append(tables, "limits")
	}
	return tables
}

// sharedLimits keeps the limits that belong to the listeners rather than to repositories.
func sharedLimits(l limits.Limits) limits.Limits {
	return limits.Limits{
		Connections: l.Connections, Expensive: l.Expensive, ExpensiveWait: l.ExpensiveWait,
		FailedLogins: l.FailedLogins, IdleTime: l.IdleTime, RequestSize: l.RequestSize, Memory: l.Memory,
	}
}
