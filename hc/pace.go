package hc

// Every node follows every log. Were each commit sent on by itself, following
// would cost a node more than its own subquorum's work, and adding subquorums
// would add no throughput. So a busy log goes to a node that is not using it
// only once a beat, in answer to its ping.
const (
	// A log is busy once it has needed this many feeds, until a ping finds the
	// follower level with it.
	promptFeeds = 8

	// A node is using a log for this long after a proposal or a read: longer than
	// the holder of a lease goes between renewals.
	usingTicks = 100
)

// pace decides when a subscriber is sent what.
type pace struct {
	due    uint64 // it is to be sent the log through this index
	feeds  int    // since it was last level
	urgent bool   // it is using the log, or feeds a node that is
}

// pace moves on what a subscriber is due. Nobody waits to hear of a tombstone.
func (g *Group) pace(s *subscriber) {
	switch {
	case s.pinged && s.sent >= g.released:
		s.feeds = 0
	case s.due < g.released && (s.pinged || s.urgent || s.feeds < promptFeeds || g.tombstone != 0):
		s.due, s.feeds = g.released, min(s.feeds+1, promptFeeds)
	}
}

func (g *Group) inUse() bool { return g.host.now < g.usedUntil }

// use notes that somebody at this node, or downstream of it, waits for the log.
func (g *Group) use() {
	told := g.inUse()
	if g.usedUntil = g.host.now + usingTicks; !told {
		g.renew(&g.source.subscription, false)
	}
}
