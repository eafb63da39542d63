package hc

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
)

// The reasons for which the root quorum refuses a request.
var (
	ErrInvitationUnknown = errors.New("the cluster does not know this invitation: make a new one with `fluidctl invite`")
	ErrInvitationUsed    = errors.New("this invitation has already been used: make a new one with `fluidctl invite`")
	ErrInvitationExpired = errors.New("this invitation has expired: make a new one with `fluidctl invite`")
	ErrNameTaken         = errors.New("another node already has this name: choose a different --name")

	errTooManyInvitations = fmt.Errorf("%d invitations have not expired yet: wait until some have", maxInvitations)
	errNoMoreIDs          = fmt.Errorf("the cluster has admitted %d nodes, which is as many as it can number", ident.Last)
	errLabel              = fmt.Errorf("a node needs a name, and its name, site and address may each take %d bytes at most", maxLabelBytes)
	errTooManyNodes       = fmt.Errorf("the cluster has %d nodes, which is as many as it can have at once: remove one with `fluidctl node remove`", maxNodes)
	errEdge               = errors.New("an edge cannot change the cluster's nodes or containers: do this on a core node")
	errNotMember          = errors.New("this node is not a member of the cluster")
)

const (
	subquorumVoters = 3
	maxVoters       = 5

	// These keep the root's state, which is one value, within maxValueBytes.
	maxNodes       = 2048
	maxContainers  = 1024
	maxInvitations = 1024
	maxLabelBytes  = 255
	maxReasonBytes = 1024
	keptChanges    = 64

	// MaxGenesisBytes is the size of the largest command that can begin a log.
	MaxGenesisBytes = 512

	// An expired invitation is remembered for this long if there is room, so
	// that its holder hears why it is refused.
	invitationMemory = 24 * time.Hour
)

// cluster is the root quorum's state. It is a value: changes make a copy.
type cluster struct {
	epoch       Epoch
	invitations []invitation
	history     []Change
}

// Change is the making of an epoch.
type Change struct {
	Epoch  uint64
	Time   time.Time // by its proposer's clock, so only for display
	Reason string
}

type invitation struct {
	id      [32]byte
	edge    bool
	expires time.Time
	node    ident.Node // who used it, if anyone
	key     [32]byte   // and with what key
}

// request is a command of the root quorum.
type request struct {
	verb       verb
	now        time.Time // the proposer's clock: machines have none
	invitation invitation
	node       Node
	oldAddr    string
	container  Container
	plan       plan
	lost       []ident.Node // will never bring back all that a failover left with them

	// revised is the version of what the request changes, as its proposer saw it:
	// the Revised of a node or container, or for a plan the epoch's number.
	revised uint64
	down    []ident.Node // the core nodes that its proposer could not reach
}

type verb uint8

const (
	verbInvite verb = iota + 1
	verbAdmit
	verbSetAddr
	verbSetLeaving
	verbExpel
	verbCreate
	verbSetPolicy
	verbRemove
	verbPlan

	// The steps of a failover.
	verbFreeze
	verbThaw
	verbStarted
	verbAccount
	verbArm
)

// after returns the cluster as r leaves it. A request that has already had its
// effect changes nothing, so it may be repeated, and its proposer learns the
// outcome by trying it on the committed state.
func (s cluster) after(r request) (next cluster, changed bool, err error) {
	before := s.epoch
	switch r.verb {
	case verbInvite:
		changed, err = s.invite(r)
	case verbAdmit:
		changed, err = s.admit(r)
	case verbSetAddr:
		changed, err = s.setAddr(r)
	case verbSetLeaving:
		changed, err = s.setLeaving(r)
	case verbExpel:
		changed, err = s.expel(r)
	case verbCreate:
		changed, err = s.create(r)
	case verbSetPolicy:
		changed, err = s.setPolicy(r)
	case verbRemove:
		changed, err = s.remove(r)
	case verbPlan:
		changed = s.carryOut(r)
	case verbFreeze, verbThaw, verbStarted, verbAccount, verbArm:
		changed, err = s.failOver(r)
	}
	if s.epoch.Number != before.Number {
		s.epoch.noteRevotes(before)
		s.record(r.now)
	}
	return s, changed, err
}

// record adds the epoch to the history.
func (s *cluster) record(now time.Time) {
	kept := s.history[max(0, len(s.history)+1-keptChanges):]
	s.history = append(slices.Clip(kept), Change{Epoch: s.epoch.Number, Time: now, Reason: s.epoch.Reason})
}

func (s *cluster) find(id [32]byte) int {
	return slices.IndexFunc(s.invitations, func(v invitation) bool { return v.id == id })
}

func (s *cluster) invite(r request) (bool, error) {
	if s.find(r.invitation.id) >= 0 {
		return false, nil
	}
	horizon := r.now
	if len(s.invitations) < maxInvitations {
		horizon = horizon.Add(-invitationMemory)
	}
	kept := slices.DeleteFunc(slices.Clone(s.invitations), func(v invitation) bool { return !v.expires.After(horizon) })
	if len(kept) >= maxInvitations {
		return false, errTooManyInvitations
	}
	s.invitations = append(kept, invitation{id: r.invitation.id, edge: r.invitation.edge, expires: r.invitation.expires})
	return true, nil
}

func (s *cluster) admit(r request) (bool, error) {
	i := s.find(r.invitation.id)
	if i < 0 {
		return false, ErrInvitationUnknown
	}
	v, n := s.invitations[i], r.node
	switch {
	case v.node != 0 && v.key == r.invitation.key && !s.epoch.Expelled(v.node):
		return false, nil
	case v.node != 0:
		return false, ErrInvitationUsed
	case !v.expires.After(r.now):
		return false, ErrInvitationExpired
	case !n.wellLabelled():
		return false, errLabel
	case slices.ContainsFunc(s.epoch.Nodes, func(o Node) bool { return o.Name == n.Name }):
		return false, ErrNameTaken
	case s.epoch.LastNode >= ident.Last:
		return false, errNoMoreIDs
	case len(s.epoch.Nodes) >= maxNodes:
		return false, errTooManyNodes
	}
	n = Node{ID: s.epoch.LastNode + 1, Name: n.Name, Site: n.Site, Addr: n.Addr, Edge: v.edge, Key: r.invitation.key}
	v.node, v.key = n.ID, r.invitation.key
	s.invitations = slices.Clone(s.invitations)
	s.invitations[i] = v

	s.epoch = s.epoch.next(fmt.Sprintf("%q joined", n.Name))
	s.epoch.Nodes, s.epoch.LastNode = append(s.epoch.Nodes, n), n.ID
	if !n.Edge {
		r.survey(s.epoch).seatJoiner(n.ID)
	}
	return true, nil
}

func (s *cluster) setAddr(r request) (bool, error) {
	i := s.epoch.place(r.node.ID)
	if i < 0 {
		return false, errNotMember
	}
	if len(r.node.Addr) > maxLabelBytes {
		return false, errLabel
	}
	// Naming the old address keeps a late repeat from undoing a newer change.
	n := s.epoch.Nodes[i]
	if n.Addr != r.oldAddr || n.Addr == r.node.Addr {
		return false, nil
	}
	s.epoch = s.epoch.next(fmt.Sprintf("%q changed its address", n.Name))
	s.epoch.Nodes[i].Addr = r.node.Addr
	return true, nil
}

func (n Node) wellLabelled() bool {
	return n.Name != "" && max(len(n.Name), len(n.Site), len(n.Addr)) <= maxLabelBytes
}

func (s *cluster) fields(c *codec.Codec) {
	s.epoch.fields(c)
	codec.Slice(c, &s.invitations, (*invitation).fields)
	codec.Slice(c, &s.history, func(h *Change, c *codec.Codec) {
		codec.Uint(c, &h.Epoch)
		c.Time(&h.Time)
		c.String(&h.Reason)
	})
}

func (v *invitation) fields(c *codec.Codec) {
	c.Fixed(v.id[:])
	c.Bool(&v.edge)
	c.Time(&v.expires)
	codec.Uint(c, &v.node)
	c.Fixed(v.key[:])
}

func (r *request) fields(c *codec.Codec) {
	versionField(c)
	codec.Uint(c, &r.verb)
	c.Time(&r.now)
	r.invitation.fields(c)
	r.node.fields(c)
	c.String(&r.oldAddr)
	codec.Uint(c, &r.container.ID)
	c.Fixed(r.container.Key[:])
	bytesField(c, &r.container.Genesis, MaxGenesisBytes)
	r.container.Policy.fields(c)
	r.container.Failover.fields(c)
	r.plan.fields(c)
	codec.Slice(c, &r.lost, nodeField)
	codec.Uint(c, &r.revised)
	codec.Slice(c, &r.down, nodeField)
}
