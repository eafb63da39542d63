package hc

import (
	"slices"

	"go.etcd.io/raft/v3"
	"go.etcd.io/raft/v3/raftpb"
	"go.etcd.io/raft/v3/tracker"
	"google.golang.org/protobuf/proto"

	"github.com/fluidfs/fluidfs/internal/ident"
)

func (g *Group) joint() bool { return len(g.conf.GetVotersOutgoing()) > 0 }

func (g *Group) reconfiguring() bool { return g.joint() || g.applied.index < g.confIndex }

func (g *Group) votes(id ident.Node) bool {
	return slices.Contains(g.conf.GetVoters(), uint64(id)) || slices.Contains(g.conf.GetVotersOutgoing(), uint64(id))
}

func (g *Group) member(id ident.Node) bool {
	return g.votes(id) || slices.Contains(g.conf.GetLearners(), uint64(id))
}

func (g *Group) soleVoter() bool {
	return !g.joint() && len(g.conf.GetVoters()) == 1 && g.votes(g.host.self)
}

// grow has a leader take one step towards the voters that the epoch names. A
// newcomer is a learner until it keeps up, so one that never appears costs the
// group nothing.
func (g *Group) grow() {
	if g.role != raft.StateLeader || g.reconfiguring() {
		return
	}
	var promotions []*raftpb.ConfChangeSingle
	for _, id := range g.named {
		if !g.member(id) {
			g.proposeChange(raftpb.ConfChangeTransitionAuto, change(raftpb.ConfChangeAddLearnerNode, id))
			return
		}
		if !g.votes(id) && g.keepsUp(id) {
			promotions = append(promotions, change(raftpb.ConfChangeAddNode, id))
		}
	}
	if len(promotions) > 0 {
		g.proposeChange(raftpb.ConfChangeTransitionJointImplicit, promotions...)
	}
}

// keepsUp reports whether a member is alive and about a second behind at most.
// Under load it would never be level with the leader.
func (g *Group) keepsUp(member ident.Node) (ok bool) {
	g.node.WithProgress(func(id uint64, _ raft.ProgressType, p tracker.Progress) {
		if id == uint64(member) {
			ok = p.RecentActive && p.State == tracker.StateReplicate && p.Match >= max(g.recent, g.confIndex)
		}
	})
	return ok
}

func change(t raftpb.ConfChangeType, id ident.Node) *raftpb.ConfChangeSingle {
	return &raftpb.ConfChangeSingle{Type: t.Enum(), NodeId: new(uint64(id))}
}

func (g *Group) proposeChange(t raftpb.ConfChangeTransition, changes ...*raftpb.ConfChangeSingle) {
	if g.node.ProposeConfChange(&raftpb.ConfChangeV2{Transition: t.Enum(), Changes: changes}) == nil {
		g.confIndex = g.last + 1
	}
}

// reconfigure puts a committed change into effect. Every node alike passes
// over one that grow could not have made, since raft would panic at it.
func (g *Group) reconfigure(e *raftpb.Entry) {
	g.confIndex = max(g.confIndex, e.GetIndex())
	cc := new(raftpb.ConfChangeV2)
	if proto.Unmarshal(e.GetData(), cc) != nil || !g.possible(cc) {
		g.host.logger.Warn("passed over an impossible change of voters", "group", g.id, "index", e.GetIndex())
		return
	}
	g.conf = g.node.ApplyConfChange(cc)
}

func (g *Group) possible(cc *raftpb.ConfChangeV2) bool {
	if cc.LeaveJoint() || g.joint() {
		return cc.LeaveJoint() && g.joint()
	}
	want := raftpb.ConfChangeAddNode
	switch t := cc.GetTransition(); {
	case t == raftpb.ConfChangeTransitionAuto && len(cc.GetChanges()) == 1:
		want = raftpb.ConfChangeAddLearnerNode
	case t != raftpb.ConfChangeTransitionJointImplicit:
		return false
	}
	return len(g.conf.GetVoters()) > 0 && !slices.ContainsFunc(cc.GetChanges(), func(c *raftpb.ConfChangeSingle) bool {
		id := ident.Node(c.GetNodeId())
		return c.GetType() != want || !validNode(id) || g.votes(id)
	})
}
