package hc

import "github.com/fluidfs/fluidfs/internal/ident"

const (
	maxHeldMessages = 64
	maxHeldBytes    = maxMessageBytes
)

// inbox holds the first messages that come while a group cannot take them.
// Nodes change generations at slightly different times, and to lose a call for
// votes in between would cost an election timeout.
type inbox struct {
	letters []letter
	bytes   int64
}

type letter struct {
	from    ident.Node
	message message
}

func (b *inbox) hold(from ident.Node, m *message) {
	if bytes := b.bytes + int64(len(m.data)) + weigh(m.entries...); bytes <= maxHeldBytes && len(b.letters) < maxHeldMessages {
		b.letters, b.bytes = append(b.letters, letter{from, *m}), bytes
	}
}

func (b *inbox) take() []letter {
	letters := b.letters
	*b = inbox{}
	return letters
}

// deliver gives the group a message from another node.
func (g *Group) deliver(from ident.Node, m *message) {
	if g.node == nil {
		g.held.hold(from, m)
	} else {
		g.drive(func() { g.receive(from, m) })
	}
}

func (g *Group) deliverHeld() {
	for _, l := range g.held.take() {
		g.deliver(l.from, &l.message)
	}
}

func (g *Group) receive(from ident.Node, m *message) {
	switch m.kind {
	case kindRaft:
		if generation := generationOf(m.term); generation == g.generation && !g.fenced() {
			g.receiveRaft(from, m)
		} else if generation > g.generation {
			g.held.hold(from, m)
			if generation >= g.spec.Failover.Generation {
				g.catchUpWith(from)
			}
		}
	case kindPropose:
		g.propose(from, m)
	case kindRead:
		g.receiveRead(from, m)
	case kindReadIndex:
		if generationOf(m.term) == g.generation {
			g.answerRead(m.round, m.index)
		}
	case kindFollow:
		g.receiveFollow(from, m)
	case kindUnfollow:
		g.receiveUnfollow(from, m.round)
	case kindFeed:
		g.receiveFeed(from, m)
	case kindWake:
		g.wake()
	case kindPulse:
		g.send(from, message{kind: kindStamp, stamp: g.host.stampFor(from)})
	case kindStamp:
		g.host.receiveStamp(from, m.stamp)
	case kindInquire:
		g.send(from, message{kind: kindReport, report: new(g.report())})
	case kindReport:
		g.noteReport(from, *m.report)
	}
}
