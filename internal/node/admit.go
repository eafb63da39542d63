package node

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/transport"
)

// maxTokenAddrs is how many core nodes a token names: enough for one to be down.
const maxTokenAddrs = 3

// Invite makes a token that lets one node join within ttl.
func (n *ClusterNode) Invite(ctx context.Context, edge bool, ttl time.Duration) (control.Invitation, error) {
	if n.credentials.Edge() {
		return control.Invitation{}, errors.New("this node is an edge, and only core nodes invite: run fluidctl invite on one of those")
	}
	if ttl < time.Second {
		return control.Invitation{}, fmt.Errorf("--ttl %v is too short: give 1s or more", ttl)
	}
	now := time.Now()
	token := n.credentials.NewToken(n.doors(), edge, now.Add(ttl))
	err := n.withQuorum(ctx, func(ctx context.Context) error {
		// The joiner learns addresses from the epoch, which must have this one.
		if err := n.announce(ctx); err != nil {
			return err
		}
		return n.host.Invite(ctx, token.ID(), edge, now.Add(ttl), now)
	})
	if err != nil {
		return control.Invitation{}, err
	}
	invitation := control.Invitation{Token: token.String(), Expires: token.Expires, Warnings: []string{}}
	if isLoopback(n.config.Addr) {
		invitation.Warnings = append(invitation.Warnings, fmt.Sprintf(
			"this node is reached on loopback (%s), so only this machine can join. For other machines, start it again with --listen HOST:%s and invite anew.",
			n.config.Addr, DefaultPort))
	}
	return invitation, nil
}

// doors returns the addresses at which a joiner can ask: this node's, then
// those of other core nodes that are up.
func (n *ClusterNode) doors() []string {
	addrs := []string{n.config.Addr}
	for _, peer := range n.host.Epoch().Nodes {
		usable := !peer.Edge && isLoopback(peer.Addr) == isLoopback(n.config.Addr)
		if peer.ID != n.id && usable && len(addrs) < maxTokenAddrs && n.mesh.Link(peer.ID).Up {
			addrs = append(addrs, peer.Addr)
		}
	}
	return addrs
}

// admit decides on a joiner. The text of an error is shown to its user.
func (n *ClusterNode) admit(ctx context.Context, a transport.Applicant) (transport.Admission, error) {
	if err := errors.Join(checkNames(a.Name, a.Site), checkAdvertised(a.Addr)); err != nil {
		return transport.Admission{}, err
	}
	// Only the holder of a good token may make a lone node start renewing its lease.
	err := n.withQuorum(ctx, func(ctx context.Context) error {
		return n.host.CheckInvitation(ctx, a.Invitation, a.Key, a.Name, time.Now())
	})
	if errors.Is(err, hc.ErrNameTaken) {
		err = fmt.Errorf("%w. If this is %s with an emptied data directory, it has forgotten its votes and cannot come back as it was: "+
			"run fluidctl node remove %[2]s on a core node, and then this command again", err, a.Name)
	}
	if err == nil {
		err = n.volume.Share(ctx)
	}
	if err != nil {
		return transport.Admission{}, err
	}
	var admitted hc.Node
	var welcome []byte
	err = n.withQuorum(ctx, func(ctx context.Context) (err error) {
		admitted, welcome, err = n.host.Admit(ctx, a.Invitation, a.Key, hc.Node{Name: a.Name, Site: a.Site, Addr: a.Addr}, time.Now())
		return err
	})
	if err != nil {
		return transport.Admission{}, err
	}
	if admitted.Name != a.Name || admitted.Site != a.Site {
		return transport.Admission{}, fmt.Errorf("its data directory has joined before: start it with --name %s --site %s", admitted.Name, admitted.Site)
	}
	n.config.Log.Info("admitted a node", "name", admitted.Name, "site", admitted.Site, "addr", admitted.Addr, "edge", admitted.Edge)
	return transport.Admission{Node: admitted.ID, Edge: admitted.Edge, Welcome: welcome}, nil
}

// withQuorum gives a call to the root quorum the node's timeout. What the caller
// does next comes after the call's epoch, in the history too.
func (n *ClusterNode) withQuorum(ctx context.Context, call func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, n.config.Timeout)
	defer cancel()
	err := call(ctx)
	if errors.Is(err, context.DeadlineExceeded) {
		return fmt.Errorf("a majority of the core nodes did not answer within %v: fluidctl status shows which are down. If they are gone for good, see fluidfs recover", n.config.Timeout)
	} else if err != nil {
		return err
	}
	return n.enact(ctx)
}
