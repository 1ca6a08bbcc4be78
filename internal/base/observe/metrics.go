package observe

import (
	"cmp"
	"log/slog"
	"net/http"
	"runtime"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"packd/internal/base/limits"
	"packd/internal/base/version"
)

// Observer is a server's log and metrics.
type Observer struct {
	Log *slog.Logger
	// Metrics makes further metrics, and puts "packd_" before their names.
	Metrics promauto.Factory

	registry *prometheus.Registry
	active   prometheus.Gauge
	requests *prometheus.CounterVec
	duration *prometheus.HistogramVec
	received *prometheus.CounterVec
	sent     *prometheus.CounterVec
	refs     *prometheus.CounterVec
	refusals *prometheus.CounterVec
}

// New returns an observer with a registry of its own.
func New(log *slog.Logger) *Observer {
	registry := prometheus.NewRegistry()
	prefixed := prometheus.WrapRegistererWithPrefix("packd_", registry)
	prefixed.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	metrics := promauto.With(prefixed)
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return metrics.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels)
	}
	metrics.NewGauge(prometheus.GaugeOpts{
		Name: "build_info", Help: "Always 1; the labels give the version.",
		ConstLabels: prometheus.Labels{"version": version.Number, "go": runtime.Version()},
	}).Set(1)
	return &Observer{
		Log: log, Metrics: metrics, registry: registry,
		active:   metrics.NewGauge(prometheus.GaugeOpts{Name: "requests_active", Help: "Requests being answered."}),
		requests: counter("requests_total", "Requests answered.", "protocol", "service", "outcome"),
		received: counter("received_bytes_total", "Bytes of requests.", "service"),
		sent:     counter("sent_bytes_total", "Bytes of answers.", "service"),
		refs:     counter("pushed_refs_total", "Ref updates that were pushed.", "verdict"),
		refusals: counter("limit_refusals_total", "Requests that a key of [limits] refused or ended.", "limit"),
		duration: metrics.NewHistogramVec(prometheus.HistogramOpts{
			Name: "request_duration_seconds", Help: "Time taken to answer.", Buckets: prometheus.ExponentialBuckets(0.00025, 4, 11),
		}, []string{"service"}),
	}
}

// Gauge publishes a number that is read at each scrape.
func (o *Observer) Gauge(name, help string, read func() int) {
	o.Metrics.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help}, func() float64 { return float64(read()) })
}

// Counter is Gauge for a number that only grows.
func (o *Observer) Counter(name, help string, read func() int) {
	o.Metrics.NewCounterFunc(prometheus.CounterOpts{Name: name, Help: help}, func() float64 { return float64(read()) })
}

// MetricsHandler serves the metrics, with no authentication.
func (o *Observer) MetricsHandler() http.Handler {
	return promhttp.HandlerFor(o.registry, promhttp.HandlerOpts{})
}

func (o *Observer) count(r *Request, elapsed time.Duration) {
	o.active.Dec()
	o.requests.WithLabelValues(string(r.Protocol), r.Service, string(r.Outcome)).Inc()
	o.duration.WithLabelValues(r.Service).Observe(elapsed.Seconds())
	o.received.WithLabelValues(r.Service).Add(float64(r.Received.Load()))
	o.sent.WithLabelValues(r.Service).Add(float64(r.Sent.Load()))
	ofError, _ := limits.KeyOf(r.Err)
	if key := cmp.Or(ofError, r.Limit); key != "" {
		o.refusals.WithLabelValues(string(key)).Inc()
	}
	if r.Landed+r.Declined > 0 {
		o.refs.WithLabelValues("landed").Add(float64(r.Landed))
		o.refs.WithLabelValues("refused").Add(float64(r.Declined))
	}
}
