package hc

import (
	"cmp"
	"slices"
	"time"

	"go.etcd.io/raft/v3"
	"go.etcd.io/raft/v3/raftpb"
	"go.etcd.io/raft/v3/tracker"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// Writers that are nearer to the leader than this gain nothing from a handover.
const nearRTT = 2 * time.Millisecond

// handover is a leader's attempt to pass the lead on. Raft takes no proposals
// meanwhile, and gives up after electionBeats.
type handover struct {
	underWay bool
	offer    offer // the last that was made to this node
}

type offer struct{ term, until uint64 }

// takeOffer answers a leader's offer again. Raft ignores one that comes before
// a change of voters is applied, which is just when a leader that is to go
// makes it.
func (g *Group) takeOffer() {
	if o := g.handover.offer; o.term == g.vote.term && g.beats < o.until && g.role == raft.StateFollower && !g.host.resigned {
		g.campaignNow()
	}
}

// campaignNow stands for election with no poll first.
func (g *Group) campaignNow() {
	if g.mayLead() {
		g.step(&raftpb.Message{Type: raftpb.MsgTimeoutNow.Enum()})
	}
}

func (g *Group) handOver(to ident.Node) {
	g.wake()
	g.demand.restart()
	g.handover.underWay = true
	g.node.TransferLeader(uint64(to))
}

// endHandover notices that raft has finished.
func (g *Group) endHandover() {
	if g.handover.underWay && g.node.BasicStatus().LeadTransferee == raft.None {
		g.handover = handover{}
	}
}

// followWriters has a subquorum's leader hand over to the voter that proposes
// clearly the most, which saves each of its commits a round trip.
func (g *Group) followWriters() {
	h := g.host
	if g.id == rootQuorum || h.now%periodTicks != 0 {
		return
	}
	to := g.demand.weigh(h.self, h.now)
	// Raft would drop its own proposal to leave a joint configuration.
	if to == 0 || g.role != raft.StateLeader || g.handover.underWay || h.resigned || g.reconfiguring() || !g.staying(to) {
		return
	}
	if rtt, up := h.network.Distance(to); up && rtt >= nearRTT && g.keepsUp(to) {
		g.handOver(to)
	}
}

// resign starts to hand over all that this node leads, and has it turn down
// what it is offered, so that no group waits for an election when it stops.
func (h *Host) resign() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.resigned = true
	for _, g := range h.groups {
		g.drive(func() {
			if g.role == raft.StateLeader && !g.handover.underWay {
				if to := g.heir(); to != 0 {
					g.handOver(to)
				}
			}
		})
	}
}

func (h *Host) handingOver() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.ContainsFunc(h.groups, func(g *Group) bool { return g.handover.underWay })
}

// heir returns the voter that can take over soonest, or zero if the group has
// no quorum without this node.
func (g *Group) heir() ident.Node {
	type voter struct {
		candidate
		match uint64
	}
	var up []voter
	g.node.WithProgress(func(id uint64, _ raft.ProgressType, p tracker.Progress) {
		if node := ident.Node(id); node != g.host.self && g.votes(node) {
			if c := g.rate(node); c.up {
				up = append(up, voter{c, p.Match})
			}
		}
	})
	if 2*len(up) <= len(g.conf.GetVoters()) {
		return 0
	}
	return slices.MinFunc(up, func(a, b voter) int { return cmp.Or(cmp.Compare(b.match, a.match), cmp.Compare(a.rtt, b.rtt)) }).node
}
