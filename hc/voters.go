package hc

import (
	"slices"

	"go.etcd.io/raft/v3"
	"go.etcd.io/raft/v3/raftpb"
	"go.etcd.io/raft/v3/tracker"
	"google.golang.org/protobuf/proto"

	"github.com/fluidfs/fluidfs/internal/codec"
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

// staying reports whether a node is to vote for as long as this generation lasts.
func (g *Group) staying(id ident.Node) bool {
	return g.generation != g.goal.generation || slices.Contains(g.named, id)
}

// steer has a leader take one step towards what the epoch asks for. A newcomer
// is a learner until it keeps up, so one that never appears costs the group
// nothing. A leader whose epoch is older than its log's waits for a newer one.
func (g *Group) steer() {
	if g.role != raft.StateLeader || g.reconfiguring() || g.handover.underWay || g.tombstone != 0 || g.arrived() ||
		g.goal.epoch < max(g.mandate.epoch, 1) || g.goal.generation < g.generation || len(g.named) == 0 {
		return
	}
	for _, id := range g.named {
		if !g.member(id) {
			g.changeVoters(raftpb.ConfChangeTransitionAuto, change(raftpb.ConfChangeAddLearnerNode, id))
			return
		}
	}
	for _, id := range nodes(g.conf.GetLearners()) {
		if !slices.Contains(g.named, id) {
			g.changeVoters(raftpb.ConfChangeTransitionAuto, change(raftpb.ConfChangeRemoveNode, id))
			return
		}
	}
	if g.generation < g.goal.generation {
		g.move()
	} else {
		g.replaceVoters()
	}
}

// replaceVoters promotes the learners that keep up, and drops as many voters as
// that makes spare.
func (g *Group) replaceVoters() {
	voters := nodes(g.conf.GetVoters())
	var changes []*raftpb.ConfChangeSingle
	for _, id := range g.named {
		if !g.votes(id) && g.keepsUp(id) {
			voters, changes = append(voters, id), append(changes, change(raftpb.ConfChangeAddNode, id))
		}
	}
	for _, id := range g.leavers() {
		rest := slices.DeleteFunc(slices.Clone(voters), func(v ident.Node) bool { return v == id })
		if len(rest) < len(g.named) || !g.majorityKeepsUp(rest) {
			break
		}
		if id != g.host.self {
			voters, changes = rest, append(changes, change(raftpb.ConfChangeRemoveNode, id))
		} else if len(changes) == 0 {
			// Its successor drops it, so the group is never without a leader.
			if i := slices.IndexFunc(g.named, g.keepsUp); i >= 0 {
				g.handOver(g.named[i])
			}
		}
	}
	if len(changes) > 0 {
		g.changeVoters(raftpb.ConfChangeTransitionJointImplicit, changes...)
	}
}

// leavers returns the voters that are to go: the useless first, the leader last.
func (g *Group) leavers() []ident.Node {
	var behind, level, self []ident.Node
	for _, id := range nodes(g.conf.GetVoters()) {
		switch {
		case g.staying(id):
		case id == g.host.self:
			self = append(self, id)
		case g.keepsUp(id):
			level = append(level, id)
		default:
			behind = append(behind, id)
		}
	}
	return slices.Concat(behind, level, self)
}

func (g *Group) majorityKeepsUp(voters []ident.Node) bool {
	behind := slices.DeleteFunc(slices.Clone(voters), g.keepsUp)
	return 2*len(behind) < len(voters)
}

// keepsUp reports whether a member is alive and about an election timeout
// behind at most. Under load it would never be level with the leader.
func (g *Group) keepsUp(member ident.Node) (ok bool) {
	if !g.host.reaches(member) {
		return false
	}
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

func (g *Group) changeVoters(t raftpb.ConfChangeTransition, changes ...*raftpb.ConfChangeSingle) {
	m := g.nextMandate()
	g.proposeChange(&raftpb.ConfChangeV2{Transition: t.Enum(), Changes: changes, Context: codec.Encode(m.fields)})
}

func (g *Group) proposeChange(cc raftpb.ConfChangeI) {
	if g.node.ProposeConfChange(cc) == nil {
		g.confIndex = g.last + 1
	}
}

// reconfigure puts a committed change into effect. Every node alike passes
// over one that steer could not have made, since raft would panic at it.
func (g *Group) reconfigure(e *raftpb.Entry) {
	g.confIndex = max(g.confIndex, e.GetIndex())
	cc := new(raftpb.ConfChangeV2)
	if proto.Unmarshal(e.GetData(), cc) != nil || !g.possible(cc) {
		g.host.logger.Warn("passed over an impossible change of voters", "group", g.id, "index", e.GetIndex())
		return
	}
	g.conf = g.node.ApplyConfChange(cc)
	// Raft's own way out of a joint configuration has no mandate.
	if m := (mandate{}); codec.Decode(cc.GetContext(), m.fields) == nil && m.epoch >= g.mandate.epoch {
		g.mandate = m
	}
}

func (g *Group) possible(cc *raftpb.ConfChangeV2) bool {
	if cc.LeaveJoint() || g.joint() {
		return cc.LeaveJoint() && g.joint()
	}
	joint := cc.GetTransition() == raftpb.ConfChangeTransitionJointImplicit
	if !joint && (cc.GetTransition() != raftpb.ConfChangeTransitionAuto || len(cc.GetChanges()) != 1) {
		return false
	}
	voters := map[ident.Node]bool{}
	for _, id := range g.conf.GetVoters() {
		voters[ident.Node(id)] = true
	}
	for _, c := range cc.GetChanges() {
		switch id, t := ident.Node(c.GetNodeId()), c.GetType(); {
		case !validNode(id):
			return false
		case joint && t == raftpb.ConfChangeAddNode:
			voters[id] = true
		case joint && t == raftpb.ConfChangeRemoveNode:
			delete(voters, id)
		case joint || voters[id] || t != raftpb.ConfChangeAddLearnerNode && t != raftpb.ConfChangeRemoveNode:
			return false
		}
	}
	return len(g.conf.GetVoters()) > 0 && len(voters) > 0
}
