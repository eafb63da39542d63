package hc

import (
	"slices"

	"go.etcd.io/raft/v3"
	"go.etcd.io/raft/v3/raftpb"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// maxHops ends the travels of a proposal between nodes with stale routes.
const maxHops = 16

// Group is this node's replica of one group, whether it is a member or only
// follows. The host's lock guards everything after machine.
type Group struct {
	host    *Host
	id      GroupID
	machine Machine
	gone    chan struct{}

	node  *raft.RawNode     // nil while the group is suspended
	log   *raftLog          // what is on disk
	conf  *raftpb.ConfState // as of released
	named []ident.Node      // the voters that the epoch asks for

	// What raft has reported.
	role      raft.StateType
	lead      ident.Node
	vote      vote   // with the commit index
	termStart uint64 // on a leader, the index of its first entry
	heardAt   uint64 // the tick of the leader's last message

	// An entry is appended, committed, released to the machine once it is also
	// durable here, and applied.
	last      uint64
	released  uint64
	applied   head
	unapplied []releasedEntry
	appending int // jobs queued or running
	applying  bool

	known     uint64 // the highest index known to be committed anywhere
	recent    uint64 // known, as it was up to a second ago
	confIndex uint64 // the configuration stays as it is until this is applied

	route       route
	rerouted    signal
	resends     uint64 // how often it has fired
	reads       reads
	firstRound  uint64 // the first read by the present route
	source      source
	subscribers []*subscriber
	transfer    transfer
	garbage     garbage
	demand      demand
	handover    handover
}

// route is the way to the leader. Proposals may be lost when any of it changes.
type route struct {
	via, leader ident.Node // zero if there is no way
	term        uint64
	resends     uint64 // of a source, whose losses are its followers' too
}

// GroupStatus is what one node knows of a group.
type GroupStatus struct {
	Leader             ident.Node   // zero if none is in reach
	Voters             []ident.Node // who votes now: both halves while joint
	Learners           []ident.Node
	Applied, Committed uint64
	Generation         uint64 // of the log here, which the epoch may be ahead of or behind

	// Settled says that the group is in the epoch's generation, with the epoch's
	// voters and a leader, and that this node has caught up with it.
	Settled bool
}

// Propose asks for a command of 1 to MaxCommandBytes bytes to be committed. It
// does not wait. The command may be lost or repeated; commands keep their
// order for as long as none is lost.
func (g *Group) Propose(command []byte) {
	if len(command) > MaxCommandBytes {
		g.host.logger.Error("dropped a command that is too large", "group", g.id, "bytes", len(command))
		return
	}
	g.host.mu.Lock()
	defer g.host.mu.Unlock()
	g.drive(func() { g.propose(g.host.self, command, 0) })
}

func (g *Group) propose(from ident.Node, command []byte, hops uint8) {
	switch {
	case len(command) == 0: // raft's own entries are empty
	case g.route.via == g.host.self:
		if !g.votes(from) {
			from = g.host.self // the first voter on its way
		}
		g.demand.count(from, g.host.now)
		g.accept(command)
	case g.route.via != 0 && hops < maxHops:
		g.send(g.route.via, message{kind: kindPropose, hops: hops + 1, data: command})
	}
}

// LeaderChanged returns a channel that is closed when proposals may have been
// lost and sending them again has a chance: there is a new leader, or a new
// way to it. Take it before proposing. A full queue loses proposals silently.
func (g *Group) LeaderChanged() <-chan struct{} {
	g.host.mu.Lock()
	defer g.host.mu.Unlock()
	return g.rerouted.wait()
}

// Removed returns a channel that is closed once the container has left the
// epoch and the machine has had its last call. It should then release its state.
func (g *Group) Removed() <-chan struct{} { return g.gone }

// Status reports on the group. A joiner knows no voters until it has a snapshot.
func (g *Group) Status() GroupStatus {
	g.host.mu.Lock()
	defer g.host.mu.Unlock()
	return GroupStatus{
		Leader:    g.route.leader,
		Voters:    nodes(g.conf.GetVoters(), g.conf.GetVotersOutgoing()),
		Learners:  nodes(g.conf.GetLearners()),
		Applied:   g.applied.index,
		Committed: g.known,
		Settled:   g.settled(),
	}
}

func nodes(sets ...[]uint64) []ident.Node {
	var ids []ident.Node
	for _, id := range slices.Concat(sets...) {
		ids = append(ids, ident.Node(id))
	}
	slices.Sort(ids)
	return slices.Compact(ids)
}

func (g *Group) settled() bool {
	return g.route.via != 0 && g.transfer.source == 0 &&
		g.reads.covered >= g.firstRound && g.applied.index >= g.recent &&
		!g.joint() && !slices.ContainsFunc(g.named, func(id ident.Node) bool { return !g.votes(id) })
}

func (g *Group) tick() {
	// A sole voter elects itself without a timer, which would only restart an
	// election that is waiting for a slow disk.
	if g.role == raft.StateLeader || !g.soleVoter() {
		g.node.Tick()
	}
	if g.host.now%electionTicks == 0 {
		g.recent = g.known
	}
	g.tickReads()
	g.tickSource()
	g.tickSubscribers()
	g.followWriters()
}

// reroute notices a change in the way to the leader.
func (g *Group) reroute() {
	var r route
	switch {
	case g.role == raft.StateLeader:
		r = route{via: g.host.self, leader: g.host.self, term: g.vote.term}
	case !g.member(g.host.self):
		r = g.source.route
	case g.lead != 0 && g.host.now-g.heardAt <= electionTicks:
		r = route{via: g.lead, leader: g.lead, term: g.vote.term}
	}
	if r == g.route {
		return
	}
	g.route = r
	if r.via != 0 {
		g.resend()
		g.firstRound = g.reads.want()
	}
}

// resend has everything that was on its way to the leader sent again.
func (g *Group) resend() {
	g.reads.retry()
	g.rerouted.fire()
	g.resends++
	for _, s := range g.subscribers {
		s.pinged = true
	}
	if g.id == rootQuorum {
		g.host.resubmit.fire()
	}
}

func (g *Group) receive(from ident.Node, m *message) {
	switch m.kind {
	case kindRaft:
		g.receiveRaft(from, m)
	case kindPropose:
		g.propose(from, m.data, m.hops)
	case kindRead:
		g.receiveRead(from, m)
	case kindReadIndex:
		g.answerRead(m.round, m.index)
	case kindFollow:
		g.receiveFollow(from, m)
	case kindFeed:
		g.receiveFeed(from, m)
	}
}

func (g *Group) send(to ident.Node, m message) {
	m.to, m.group = to, g.id
	g.host.post(&m)
}
