package hc

import (
	"cmp"
	"slices"

	"go.etcd.io/raft/v3/tracker"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// subscriberBeats is how long a subscription lasts unless it is renewed, or its
// follower sleeps.
const subscriberBeats = 3 * maxBeatTicks

// subscriber is a node that follows the committed log from this one.
type subscriber struct {
	node     ident.Node
	round    uint64
	sent     uint64             // the last index sent
	inFlight *tracker.Inflights // sent and not yet applied
	heardAt  uint64
	pinged   bool // it is owed a message even if nothing is new
	pace

	drowsy  bool   // it asks to sleep
	asleep  bool   // it was let, and has been sent nothing since
	sleptIn uint64 // the last round in which it was, and may be sleeping through our messages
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
		if old := g.subscribers[i]; old != nil {
			s.sleptIn = old.sleptIn
		}
		g.subscribers[i] = s
	}
	s.sent = max(s.sent, m.commit)
	s.inFlight.FreeLE(m.applied)
	s.heardAt, s.pinged = g.host.now, s.pinged || m.ping
	s.drowsy, s.asleep = m.idle, false
	if s.urgent = m.urgent; s.urgent {
		g.use()
	}
}

// receiveUnfollow ends a subscription, unless the word is so late that the
// follower has since come back and fallen asleep.
func (g *Group) receiveUnfollow(from ident.Node, round uint64) {
	g.subscribers = slices.DeleteFunc(g.subscribers, func(s *subscriber) bool {
		return s.node == from && s.round == round && s.sleptIn <= round
	})
}

func (g *Group) tickSubscribers() {
	h := g.host
	g.subscribers = slices.DeleteFunc(g.subscribers, func(s *subscriber) bool {
		lapsed := !s.asleep && h.now-s.heardAt > subscriberBeats*g.beatTicks
		if lapsed && s.sleptIn != 0 {
			h.lookout.lapses[s.node]++
		}
		return lapsed
	})
}

func (g *Group) pingSubscribers() {
	for _, s := range g.subscribers {
		s.pinged = true
	}
}

// feedSubscribers sends on the entries that are released here: those alone are
// both committed and sure to be in the stored log.
func (g *Group) feedSubscribers() {
	for _, s := range g.subscribers {
		g.pace(s)
		for g.log.base.index <= s.sent && s.sent < min(s.due, g.released) && !s.inFlight.Full() {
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
			if s.drowsy && s.sent == g.released && m.leader != 0 {
				m.idle, m.stamp = true, g.host.stampFor(s.node)
			}
			g.feed(s, m)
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
	g.feed(s, m)
	return nil
}

func (g *Group) feed(s *subscriber, m message) {
	if s.asleep {
		s.heardAt = g.host.now
	}
	s.pinged, s.drowsy, s.asleep = false, false, m.idle
	if m.idle {
		s.sleptIn = s.round
	}
	g.send(s.node, m)
}

func (g *Group) feedMessage(s *subscriber) message {
	m := message{kind: kindFeed, round: s.round, resends: g.resends, term: g.vote.term, index: s.sent, commit: g.known, branch: g.applied.lineage.branch()}
	if g.transfer.source == 0 { // one who waits for a snapshot is no use as a source
		m.leader, m.voter, m.depth = g.route.leader, cmp.Or(g.route.voter, g.route.leader), g.route.depth
	}
	if g.votes(g.host.self) {
		m.voter = g.host.self
	}
	return m
}
