package hc

import (
	"slices"

	"go.etcd.io/raft/v3/tracker"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// subscriberTicks is how long a subscription lasts unless it is renewed.
const subscriberTicks = 30

// subscriber is a node that follows the committed log from this one.
type subscriber struct {
	node     ident.Node
	round    uint64
	sent     uint64             // the last index sent
	inFlight *tracker.Inflights // sent and not yet applied
	heardAt  uint64
	pinged   bool // it is owed a message even if nothing is new
}

func (g *Group) receiveFollow(from ident.Node, m *message) {
	i := slices.IndexFunc(g.subscribers, func(s *subscriber) bool { return s.node == from })
	if i < 0 {
		i = len(g.subscribers)
		g.subscribers = append(g.subscribers, nil)
	}
	s := g.subscribers[i]
	if s == nil || s.round != m.round {
		s = &subscriber{node: from, round: m.round, inFlight: tracker.NewInflights(inFlightMessages, inFlightBytes/2)}
		g.subscribers[i] = s
	}
	s.sent = max(s.sent, m.commit)
	s.inFlight.FreeLE(m.applied)
	s.heardAt, s.pinged = g.host.now, s.pinged || m.ping
}

func (g *Group) tickSubscribers() {
	g.subscribers = slices.DeleteFunc(g.subscribers, func(s *subscriber) bool { return g.host.now-s.heardAt > subscriberTicks })
}

// feedSubscribers sends on the entries that are released here: those alone are
// both committed and sure to be in the stored log.
func (g *Group) feedSubscribers() {
	for _, s := range g.subscribers {
		for g.log.base.index <= s.sent && s.sent < g.released && !s.inFlight.Full() {
			if err := g.feedEntries(s); err != nil {
				g.host.stop(err)
				return
			}
		}
		if s.pinged {
			m := g.feedMessage(s)
			if s.sent < g.log.base.index {
				m.index, m.compacted = g.log.base.index, true
			}
			g.send(s.node, m)
			s.pinged = false
		}
	}
}

func (g *Group) feedEntries(s *subscriber) (err error) {
	m := g.feedMessage(s)
	if m.logTerm, err = g.log.Term(s.sent); err != nil {
		return err
	}
	if m.entries, err = g.log.Entries(s.sent+1, g.released+1, entriesPerMessageBytes); err != nil {
		return err
	}
	s.sent += uint64(len(m.entries))
	s.inFlight.Add(s.sent, uint64(weigh(m.entries...)))
	s.pinged = false
	g.send(s.node, m)
	return nil
}

func (g *Group) feedMessage(s *subscriber) message {
	m := message{kind: kindFeed, round: s.round, resends: g.resends, term: max(g.vote.term, g.route.term), index: s.sent, commit: g.known}
	if g.transfer.source == 0 { // one who waits for a snapshot is no use as a source
		m.leader = g.route.leader
	}
	return m
}
