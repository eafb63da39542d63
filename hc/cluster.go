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
	errEdge               = errors.New("an edge cannot invite or admit nodes: do this on a core node")
	errNotMember          = errors.New("this node is not a member of the cluster")
)

const (
	subquorumVoters = 3
	maxInvitations  = 1024
	maxLabelBytes   = 255

	// An expired invitation is remembered for this long if there is room, so
	// that its holder hears why it is refused.
	invitationMemory = 24 * time.Hour
)

// cluster is the root quorum's state. It is a value: changes make a copy.
type cluster struct {
	epoch       Epoch
	lastNode    ident.Node // the highest id ever given out
	invitations []invitation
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
}

type verb uint8

const (
	verbInvite verb = iota + 1
	verbAdmit
	verbSetAddr
)

// after returns the cluster as r leaves it. A request that has already had its
// effect changes nothing, so it may be repeated, and its proposer learns the
// outcome by trying it on the committed state.
func (s cluster) after(r request) (next cluster, changed bool, err error) {
	switch r.verb {
	case verbInvite:
		changed, err = s.invite(r)
	case verbAdmit:
		changed, err = s.admit(r)
	case verbSetAddr:
		changed, err = s.setAddr(r)
	}
	return s, changed, err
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
	case v.node != 0 && v.key == r.invitation.key:
		return false, nil
	case v.node != 0:
		return false, ErrInvitationUsed
	case !v.expires.After(r.now):
		return false, ErrInvitationExpired
	case !n.wellLabelled():
		return false, errLabel
	case slices.ContainsFunc(s.epoch.Nodes, func(o Node) bool { return o.Name == n.Name }):
		return false, ErrNameTaken
	case s.lastNode >= ident.Last:
		return false, errNoMoreIDs
	}
	s.lastNode++
	n.ID, n.Edge = s.lastNode, v.edge
	v.node, v.key = n.ID, r.invitation.key
	s.invitations = slices.Clone(s.invitations)
	s.invitations[i] = v

	s.epoch = s.epoch.next(fmt.Sprintf("%q joined", n.Name))
	s.epoch.Nodes = append(s.epoch.Nodes, n)
	for j, q := range s.epoch.Subquorums {
		if !n.Edge && len(q.Voters) < subquorumVoters {
			s.epoch.Subquorums[j].Voters = append(q.Voters, n.ID)
		}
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
	nodeField(&s.lastNode, c)
	codec.Slice(c, &s.invitations, (*invitation).fields)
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
}
