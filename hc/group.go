package hc

import (
	"slices"

	"go.etcd.io/raft/v3"
	"go.etcd.io/raft/v3/raftpb"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/wait"
)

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
	held  inbox
	early inbox // proposals that came before the generation's first leader

	generation uint64  // in which node runs
	tombstone  uint64  // the index of the one in its log, committed or not; or zero
	mandate    mandate // for conf

	named   []ident.Node // the voters that the epoch asks for
	goal    goal
	spec    Container // as that epoch has it
	removed bool      // the epoch no longer has it
	bound   bool      // by the epoch, it leads only under an obligation
	pledged pledge

	beats             uint64 // the group's own clock
	beatAt, beatTicks uint64 // the tick of the last beat, and the ticks to the next
	activeAt          uint64 // the beat at which it last had something to do
	asleep            bool
	usedUntil         uint64 // a tick

	// What raft has reported.
	role      raft.StateType
	lead      ident.Node
	vote      vote   // with the commit index
	termStart uint64 // on a leader, the index of its first entry
	heardAt   uint64 // the beat of the leader's last message
	doubts    int    // see doubt

	// An entry is appended, committed, released to the machine once it is also
	// durable here, and applied.
	last      uint64
	released  uint64
	applied   head
	unapplied []releasedEntry
	appending int // jobs queued or running
	applying  bool

	known     uint64 // the highest index known to be committed anywhere
	recent    uint64 // known, as it was up to an election timeout ago
	confIndex uint64 // the configuration stays as it is until this is applied

	rumoured Position // the furthest that a peer has claimed to be

	route       route
	rerouted    wait.Signal
	resends     uint64 // how often it has fired
	reads       reads
	fresh       freshness
	firstRound  uint64 // the first read by the present route
	source      source
	tutor       tutor
	subscribers []*subscriber
	transfer    transfer
	garbage     garbage
	demand      demand
	handover    handover
	intake      intake
	company     company
	answered    answered
	orphans     orphanage
	inquest     inquest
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
func (g *Group) Propose(command []byte) { g.submit(command, false) }

func (g *Group) submit(command []byte, patient bool) {
	if len(command) > MaxCommandBytes {
		g.host.logger.Error("dropped a command that is too large", "group", g.id, "bytes", len(command))
		return
	}
	g.host.mu.Lock()
	defer g.host.mu.Unlock()
	g.drive(func() { g.propose(g.host.self, &message{data: command, patient: patient}) })
}

// LeaderChanged returns a channel that is closed when proposals may have been
// lost and sending them again has a chance: there is a new leader, or a new
// way to it. Take it before proposing. A full queue loses proposals silently.
func (g *Group) LeaderChanged() <-chan struct{} {
	g.host.mu.Lock()
	defer g.host.mu.Unlock()
	return g.rerouted.Next()
}

// Removed returns a channel that is closed once the container has left the
// epoch and the machine has had its last call. It should then release its state.
func (g *Group) Removed() <-chan struct{} { return g.gone }

// Status reports on the group. A joiner knows no voters until it has a snapshot.
func (g *Group) Status() GroupStatus {
	g.host.mu.Lock()
	defer g.host.mu.Unlock()
	return GroupStatus{
		Leader:     g.route.leader,
		Voters:     nodes(g.conf.GetVoters(), g.conf.GetVotersOutgoing()),
		Learners:   nodes(g.conf.GetLearners()),
		Applied:    g.applied.index,
		Committed:  g.known,
		Generation: g.applied.generation,
		Settled:    g.settled(),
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
	return g.route.via != 0 && g.transfer.source == 0 && g.arrived() &&
		g.reads.covered >= g.firstRound && g.applied.index >= g.recent
}

// arrived reports whether the log is in the epoch's generation, with the
// epoch's voters and no other members.
func (g *Group) arrived() bool {
	return g.generation == g.goal.generation && g.tombstone == 0 && !g.joint() &&
		len(g.conf.GetLearners()) == 0 && len(g.conf.GetVoters()) == len(g.named) &&
		!slices.ContainsFunc(g.named, func(id ident.Node) bool { return !g.votes(id) })
}

func (g *Group) send(to ident.Node, m message) {
	m.to, m.group = to, g.id
	g.host.post(&m)
}
