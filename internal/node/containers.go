package node

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"path"
	"syscall"
	"time"

	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
)

const (
	defaultVoters = 3
	maxVoters     = 5

	containerMode    = 0o755
	movePollInterval = 10 * time.Millisecond
)

var errEdge = errors.New("this node is an edge, which cannot change the cluster's nodes or containers: run the command on a core node")

// CreateContainer makes a new directory that is a container.
func (n *ClusterNode) CreateContainer(ctx context.Context, name string, p control.Policy, owner control.Owner) error {
	if n.credentials.Edge() {
		return errEdge
	}
	policy, err := amended(hc.Policy{}, control.Amendment{AutoFailover: &p.AutoFailover, Durability: &p.Durability, Retention: &p.Retention})
	if err == nil {
		policy, err = placed(policy, control.Destination{Site: p.Site, Follow: p.Follow, Voters: p.Voters})
	}
	if err != nil {
		return err
	}
	charter, err := n.draftCharter(ctx, name, owner)
	if err != nil {
		return err
	}
	if charter.Container, err = n.found(ctx, charter, policy); err != nil {
		return err
	}
	// Once it returns, the container is to take work without an election's delay.
	if err = n.finish(ctx, charter.Container); err == nil && !n.host.Epoch().Removed(charter.Container) {
		err = n.volume.CatchUp(ctx, charter.Container)
	}
	outcome, readErr := n.graftOf(n.host.Epoch(), charter)
	switch err := errors.Join(err, readErr); {
	case err != nil:
		return fmt.Errorf("%q is half made, and the cluster will finish or undo that by itself (see fluidctl container list): %w", name, err)
	case outcome.State != meta.GraftMade:
		return fmt.Errorf("%q was taken, or its parent removed, while the container was being made: look at it, and try again", name)
	}
	return nil
}

// placed returns a policy with another destination.
func placed(p hc.Policy, to control.Destination) (hc.Policy, error) {
	switch to.Voters {
	case 0:
	case defaultVoters:
		p.Voters = 0
	case maxVoters:
		p.Voters = maxVoters
	default:
		return p, fmt.Errorf("--voters %d will not do: ask for %d or %d", to.Voters, defaultVoters, maxVoters)
	}
	if p.Site, p.Follow = to.Site, to.Follow; p.Site != "" && p.Follow {
		return p, errors.New("--site keeps a container in one place, and --follow lets it move: give one of the two")
	}
	return p, nil
}

// draftCharter refuses a path that mkdir would, before the epoch has changed.
func (n *ClusterNode) draftCharter(ctx context.Context, name string, owner control.Owner) (meta.Charter, error) {
	dir, base := path.Dir(name), path.Base(name)
	if len(base) > meta.MaxNameBytes {
		return meta.Charter{}, fmt.Errorf("%q is too long for a name: use %d bytes at most", base, meta.MaxNameBytes)
	}
	if err := n.catchUpOn(ctx, name); err != nil {
		return meta.Charter{}, fmt.Errorf("cannot look %q up (see fluidctl status): %w", name, err)
	}
	parent, err := n.forest.Resolve(dir)
	switch {
	case errors.Is(err, meta.ErrNotFound):
		return meta.Charter{}, fmt.Errorf("the parent directory %q does not exist: make it first", dir)
	case err != nil:
		return meta.Charter{}, fmt.Errorf("%q: %w", dir, err)
	case !parent.IsDir():
		return meta.Charter{}, fmt.Errorf("%q is not a directory: choose another path", dir)
	}
	if _, err := n.forest.Resolve(name); err == nil {
		return meta.Charter{}, fmt.Errorf("%q already exists, and a container starts as a new directory: choose another path, and move the files into it", name)
	} else if !errors.Is(err, meta.ErrNotFound) {
		return meta.Charter{}, fmt.Errorf("%q: %w", name, err)
	}
	charter := meta.Charter{UID: owner.UID, GID: owner.GID, Mode: containerMode, Dir: parent.Ino, Name: base}
	if parent.Mode&syscall.S_ISGID != 0 { // as for any new directory
		charter.GID, charter.Mode = parent.GID, containerMode|syscall.S_ISGID
	}
	return charter, nil
}

// found has the root quorum begin a container's log.
func (n *ClusterNode) found(ctx context.Context, charter meta.Charter, policy hc.Policy) (id ident.Container, err error) {
	var key [16]byte
	_, _ = rand.Read(key[:]) // it never fails
	err = n.withQuorum(ctx, func(ctx context.Context) error {
		c, err := n.host.CreateContainer(ctx, key, policy, func(id ident.Container) []byte {
			charter.Container = id
			return charter.Genesis(time.Now())
		})
		id = c.ID
		return err
	})
	return id, err
}

// containerAt returns the container whose top a path is. It needs no quorum of
// the container's own.
func (n *ClusterNode) containerAt(ctx context.Context, name string) (hc.Container, error) {
	if n.credentials.Edge() {
		return hc.Container{}, errEdge
	}
	n.glance(ctx, name)
	epoch, err := n.latestEpoch(ctx)
	if err != nil {
		return hc.Container{}, err
	}
	at, err := n.forest.Resolve(name)
	c, found := epoch.Container(at.In)
	switch {
	case err != nil:
		return c, fmt.Errorf("%q: %w (fluidctl container list shows the containers)", name, err)
	case !found:
		return c, hc.ErrNoContainer
	case !at.Ino.IsTop():
		return c, fmt.Errorf("%q is not a container, but lies in %s: see fluidctl container list", name, n.label(c))
	}
	return c, nil
}

func (n *ClusterNode) checkQuorum(c hc.Container) error {
	if voters := n.group(c.ID).Voters; !n.quorate(voters) {
		return fmt.Errorf("%s has no quorum in reach, with %d of %d voters up: bring them back, or see fluidctl container failover", n.label(c), n.countUp(voters), len(voters))
	}
	return nil
}

// reach brings a container's replica up to date, or says why it cannot.
func (n *ClusterNode) reach(ctx context.Context, c hc.Container) error {
	if err := n.checkQuorum(c); err != nil {
		return err
	}
	if err := n.volume.CatchUp(ctx, c.ID); err != nil {
		return fmt.Errorf("cannot reach %s: %w", n.label(c), err)
	}
	return nil
}

// MoveContainer changes where a container belongs, and returns when its log is there.
func (n *ClusterNode) MoveContainer(ctx context.Context, name string, to control.Destination) error {
	c, err := n.containerAt(ctx, name)
	if err != nil {
		return err
	}
	policy, err := placed(c.Policy, to)
	if err != nil {
		return err
	}
	if err := n.reach(ctx, c); err != nil {
		return err
	}
	if err := n.setPolicy(ctx, c, policy); err != nil {
		return err
	}
	c, found := n.host.Epoch().Container(c.ID)
	for deadline := time.Now().Add(n.config.Timeout); n.group(c.ID).Generation < c.Generation; {
		switch {
		case !found || n.host.Group(c.ID) == nil:
			return hc.ErrContainerRemoved
		case time.Now().After(deadline):
			return fmt.Errorf("%q has not moved within %v, and the cluster goes on trying: fluidctl status shows whether its new voters are up", name, n.config.Timeout)
		}
		if err := wait.For(ctx, movePollInterval); err != nil {
			return err
		}
	}
	return n.volume.CatchUp(ctx, c.ID) // the new voters have a leader
}

// AmendPolicy changes parts of a container's policy. Its content follows in the background.
func (n *ClusterNode) AmendPolicy(ctx context.Context, name string, a control.Amendment) error {
	c, err := n.containerAt(ctx, name)
	if err != nil {
		return err
	}
	policy, err := amended(c.Policy, a)
	if err != nil {
		return err
	}
	if err := n.setPolicy(ctx, c, policy); err != nil {
		return err
	}
	return n.enact(ctx) // the next write here, and the next status, go by it
}

func (n *ClusterNode) setPolicy(ctx context.Context, c hc.Container, p hc.Policy) error {
	return n.withQuorum(ctx, func(ctx context.Context) error { return n.host.SetPolicy(ctx, c, p) })
}

// RemoveContainer removes an empty container.
func (n *ClusterNode) RemoveContainer(ctx context.Context, name string) error {
	c, err := n.containerAt(ctx, name)
	if err != nil {
		return err
	}
	if c.ID == ident.Top {
		return errors.New("the top of the file system holds all other containers, and cannot be removed")
	}
	// A seal cannot be taken back, so the later steps must have their quorums.
	if err := n.catchUpOn(ctx, path.Dir(name)); err != nil {
		return fmt.Errorf("cannot reach the parent of %q (see fluidctl status): %w", name, err)
	}
	if err := n.reach(ctx, c); err != nil {
		return err
	}
	switch err := n.seal(ctx, n.host.Epoch(), c.ID); {
	case errors.Is(err, meta.ErrNotEmpty):
		return fmt.Errorf("%q is not empty: remove what is in it, or move that out, first", name)
	case err != nil:
		return fmt.Errorf("cannot remove %q: %w", name, err)
	}
	if err := n.finish(ctx, c.ID); err != nil {
		return fmt.Errorf("%q is half removed, and the cluster will finish that by itself (see fluidctl container list): %w", name, err)
	}
	return nil
}
