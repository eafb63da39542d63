package web

import (
	"errors"
	"net/http"
	"slices"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/meter"
)

const maxScrapes = 4

var errNoToken = refusal{http.StatusUnauthorized, errors.New(`send "Authorization: Bearer TOKEN", with a token from fluidctl token create`)}

// metrics name no file, and so are open on loopback. Elsewhere they take a token of
// the API, which unlike a key outlasts a restart.
func (s *Server) metrics() http.Handler {
	return s.limited(make(slots, maxScrapes), func(w http.ResponseWriter, r *http.Request, b *Backend) error {
		if s.exposed && !s.hasKey(r) && !b.Node.HonoursToken(bearer(r)) {
			return errNoToken
		}
		status, err := b.Node.Status()
		if err != nil {
			return refusal{http.StatusInternalServerError, errors.New("the node cannot tell its status: fluidctl status says why")}
		}
		registry := prometheus.NewRegistry()
		registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
			prometheus.CollectorFunc(func(to chan<- prometheus.Metric) {
				samples(to).ofNode(status)
				samples(to).ofCluster(status)
				samples(to).ofTraffic(b.Meter.Totals())
			}))
		promhttp.HandlerFor(registry, promhttp.HandlerOpts{}).ServeHTTP(w, r)
		return nil
	})
}

// samples takes the metrics of one scrape.
type samples chan<- prometheus.Metric

// family returns a function that adds a sample, given a value for each label.
func (s samples) family(kind prometheus.ValueType, name, help string, labels ...string) func(float64, ...string) {
	desc := prometheus.NewDesc("fluidfs_"+name, help, labels, nil)
	return func(value float64, labels ...string) {
		s <- prometheus.MustNewConstMetric(desc, kind, value, labels...)
	}
}

func (s samples) gauge(name, help string, labels ...string) func(float64, ...string) {
	return s.family(prometheus.GaugeValue, name, help, labels...)
}

func oneIf(so bool) float64 {
	if so {
		return 1
	}
	return 0
}

func (s samples) ofNode(status control.Status) {
	health := s.gauge("health", "1 for the level of the node's health, and 0 for the others.", "level")
	for _, level := range []control.Level{control.OK, control.Notice, control.Warning, control.Danger} {
		health(oneIf(status.Health.Level == level), string(level))
	}
	s.gauge("connected", "Whether the quorum of some container is in reach.")(oneIf(status.Connection == control.ToCore))
	s.gauge("behind_entries", "Committed log entries that the node has yet to apply.")(float64(status.Behind.Entries))
	s.gauge("dirty_files", "Files that have been changed and not yet closed.")(float64(status.OnlyHere.DirtyFiles))
	ops := s.gauge("uncommitted_ops", "Changes that have yet to commit.", "kind")
	bytes := s.gauge("uncommitted_bytes", "Content that those changes wrote.", "kind")
	for kind, work := range map[string]control.Work{"only_here": status.OnlyHere, "shared": status.Shared, "carried": status.Carried} {
		ops(float64(work.Ops), kind)
		bytes(float64(work.Bytes), kind)
	}
	s.gauge("file_bytes", "The size of all files.")(float64(status.Space.FileBytes))
	s.gauge("stored_bytes", "Content on the node's disk.")(float64(status.Space.StoredBytes))
	s.gauge("saved_bytes", "What deduplication and compression save there.")(float64(status.Space.SavedBytes))
	s.gauge("cached_bytes", "Stored content that may be evicted.")(float64(status.Space.CachedBytes))
	s.gauge("pinned_bytes", "Stored content that is pinned.")(float64(status.Space.PinnedBytes))
}

func (s samples) ofCluster(status control.Status) {
	s.gauge("epoch", "The number of the latest epoch that the node knows.")(float64(status.Epoch))
	s.gauge("settled", "Whether no membership change, move or catch-up is under way.")(oneIf(status.Settled))
	s.gauge("conflicts", "Open conflicts.")(float64(status.Conflicts))
	up := s.gauge("peer_up", "Whether another node is in reach.", "peer", "site", "role")
	rtt := s.gauge("peer_round_trip_seconds", "The smoothed round trip to a node in reach.", "peer")
	for _, m := range status.Nodes {
		if m.Name == status.Node {
			continue
		}
		role := "core"
		if m.Edge {
			role = "edge"
		}
		if up(oneIf(m.Up), m.Name, m.Site, role); m.Up {
			rtt(m.RTTMillis/1000, m.Name)
		}
	}
	// Alerts need a series to be there before it matters.
	states := map[control.State]float64{
		control.Ready: 0, control.Creating: 0, control.Moving: 0, control.Removing: 0,
		control.Unavailable: 0, control.FailingOver: 0, control.Unstable: 0, control.NotFollowed: 0,
	}
	var led, short float64
	for _, c := range status.Containers {
		states[c.State]++
		led += oneIf(c.Leader == status.Node)
		short += oneIf(slices.ContainsFunc(status.BelowPolicy, func(d control.Deficit) bool { return d.Container == c.Path }))
	}
	containers := s.gauge("containers", "Containers in each state.", "state")
	for state, count := range states {
		containers(count, string(state))
	}
	s.gauge("containers_led", "Containers whose logs the node leads.")(led)
	s.gauge("containers_below_policy", "Containers with fewer copies than their policies ask for.")(short)
}

func (s samples) ofTraffic(t meter.Totals) {
	count := func(flow meter.Flow, name, help string) {
		s.family(prometheus.CounterValue, name, help)(float64(t.Bytes[flow]))
	}
	count(meter.Read, "read_bytes_total", "Bytes read through the mount, the API and the console.")
	count(meter.Written, "written_bytes_total", "Bytes written through the mount, the API and the console.")
	count(meter.Sent, "sent_bytes_total", "Content sent to other nodes.")
	count(meter.Received, "received_bytes_total", "Content received from other nodes.")

	within, calls := map[float64]uint64{}, uint64(0)
	for bucket, n := range t.Calls[:len(t.Calls)-1] { // the last has no bound
		calls += n
		within[meter.Bound(bucket).Seconds()] = calls
	}
	desc := prometheus.NewDesc("fluidfs_call_duration_seconds", "How long calls on files took.", nil, nil)
	s <- prometheus.MustNewConstHistogram(desc, t.Calls.Count(), t.Spent.Seconds(), within)
}
