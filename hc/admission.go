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

// An expired invitation is remembered for this long if there is room, so that
// its holder hears why it is refused.
const invitationMemory = 24 * time.Hour

type invitation struct {
	id      [32]byte
	edge    bool
	expires time.Time
	node    ident.Node // who used it, if anyone
	key     [32]byte   // and with what key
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

// setEventual can be undone by a late repeat. The node sees that, and asks again.
func (s *cluster) setEventual(r request) (bool, error) {
	i := s.epoch.place(r.node.ID)
	if i < 0 {
		return false, errNotMember
	}
	n := s.epoch.Nodes[i]
	if n.Eventual == r.node.Eventual {
		return false, nil
	}
	s.epoch = s.epoch.next(fmt.Sprintf("%q changed its mode", n.Name))
	s.epoch.Nodes[i].Eventual = r.node.Eventual
	return true, nil
}

func (n Node) wellLabelled() bool {
	return n.Name != "" && max(len(n.Name), len(n.Site), len(n.Addr)) <= maxLabelBytes
}

func (v *invitation) fields(c *codec.Codec) {
	c.Fixed(v.id[:])
	c.Bool(&v.edge)
	c.Time(&v.expires)
	codec.Uint(c, &v.node)
	c.Fixed(v.key[:])
}
