package client

import (
	"context"
	"time"

	"github.com/fluidfs/fluidfs/api"
)

const probeEvery = 5 * time.Second

// probe measures, in the background, those routes that have not been used
// lately. Reads set it off, so a client that does not read sends nothing.
func (m *monitor) probe(ctx context.Context, path string, routes []route) {
	m.mu.Lock()
	defer m.mu.Unlock()
	home := m.way(path)[0]
	for _, r := range routes {
		g := m.gauge(r, home)
		at, latest := g.Last()
		if g.probing || time.Since(at) < probeEvery {
			continue
		}
		g.probing = true
		go func() {
			m.measure(ctx, r, path, at.IsZero() || latest > silence)
			m.mu.Lock()
			defer m.mu.Unlock()
			g.probing = false
		}()
	}
}

func (m *monitor) measure(ctx context.Context, r route, path string, cold bool) {
	ctx, cancel := context.WithTimeout(ctx, silence)
	defer cancel()
	if cold {
		// Connecting takes round trips that later reads will not have to make.
		_, _ = r.node.Probe(ctx, &api.ProbeRequest{Path: path})
	}
	sent := time.Now()
	reply, err := r.node.Probe(ctx, &api.ProbeRequest{Path: path, Strong: r.strong})
	m.observe(r, path, sent, reply.GetReplicas(), timed(r, err))
}

// timed reports whether the time that a request took is that of its route. A
// replica that is behind says so as fast as it would have answered.
func timed(r route, err error) bool {
	behind := refusalOf(err).GetReason() == api.Reason_REASON_BEHIND
	return !retryable(err) || behind && !r.strong
}
