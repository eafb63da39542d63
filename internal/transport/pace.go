package transport

import (
	"maps"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// An edge may run on a battery, and know many others that are mostly away. So
// two kinds of link are pinged less than every pingInterval:
//
//   - Those between edges share that interval, while they work. A call on one has
//     it pinged sooner.
//   - One with an edge at either end rests once the peer has been down for a while.
//     It has no connection, and takes its turn to be knocked at.
//
// All are pinged at once when any comes up or goes down, since the cause may be
// this node's own network.
const (
	// This is short of keepaliveInterval, so pings do the work of keepalives.
	maxPingInterval = 8 * time.Second
	// A link slows down once it has been up, or down, for this long.
	settleTime    = 10 * time.Second
	knockInterval = time.Second
)

// pace is what decides when a link is pinged, guarded by its lock.
type pace struct {
	pingedAt time.Time // the start of the last ping
	upSince  time.Time // since when the peer answers, if it does
	seen     time.Time // the last sign of it
	resting  bool
}

// interval needs l.mu held.
func (l *link) interval() time.Duration {
	if !l.edge || !l.mesh.config.Credentials.Edge() || !l.answering || l.pingedAt.Sub(l.upSince) < settleTime {
		return pingInterval
	}
	return min(time.Duration(max(l.mesh.edges.Load(), 1))*pingInterval, maxPingInterval)
}

// nextTurn fires when the next ping is due, which for a resting link is never.
func (l *link) nextTurn() <-chan time.Time {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.resting {
		return nil
	}
	return time.After(l.interval() - time.Since(l.pingedAt))
}

// check pings a slow link that would have been pinged by now, were it not.
// The caller holds l.mu.
func (l *link) check() {
	if l.interval() > pingInterval && time.Since(l.pingedAt) >= pingInterval {
		l.pingSoon()
	}
}

func (m *Mesh) check(to ident.Node) {
	if l := m.find(to); l != nil {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.check()
	}
}

// rouse notes a sign of the peer. The caller holds l.mu.
func (l *link) rouse() {
	if l.resting {
		l.pingSoon()
	}
	l.seen, l.resting = time.Now(), false
}

// tire lets the link rest after a missed ping, if it is time. The caller holds l.mu.
func (l *link) tire() {
	if (l.edge || l.mesh.config.Credentials.Edge()) && l.silentPings == 0 && time.Since(l.seen) >= settleTime {
		l.resting = true
		l.hangUp() // or it would go on dialling
	}
}

func (m *Mesh) stir() {
	select {
	case m.stirred <- struct{}{}:
	default:
	}
}

// knock pings resting links in turn: one to a core node and one to an edge in each
// interval, however many there are. It heeds one stir in an interval.
func (m *Mesh) knock() {
	ticker := time.NewTicker(knockInterval)
	defer ticker.Stop()
	for stirred := m.stirred; ; {
		select {
		case <-ticker.C:
			stirred = m.stirred
			m.knockAtNext()
		case <-stirred:
			stirred = nil
			m.knockAtAll()
		case <-m.life.Done():
			return
		}
	}
}

func (m *Mesh) allLinks() []*link {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Collect(maps.Values(m.links))
}

func (m *Mesh) knockAtAll() {
	for _, l := range m.allLinks() {
		l.mu.Lock()
		if l.check(); l.resting {
			l.pingSoon()
		}
		l.mu.Unlock()
	}
}

func (m *Mesh) knockAtNext() {
	type turn struct {
		link *link
		last time.Time
	}
	next := map[bool]turn{} // by whether the peer is an edge
	for _, l := range m.allLinks() {
		l.mu.Lock()
		if t, found := next[l.edge]; l.resting && (!found || l.pingedAt.Before(t.last)) {
			next[l.edge] = turn{l, l.pingedAt}
		}
		l.mu.Unlock()
	}
	for _, t := range next {
		t.link.pingSoon()
	}
}
