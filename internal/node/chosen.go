package node

import (
	"context"
	"fmt"
	"path"
	"slices"
	"strings"
	"sync"

	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
)

// An edge with Settings.Only follows the containers that those paths lead through,
// and those in which it has work waiting. The epoch knows no paths, so it finds them
// from the top down: each replica that arrives may name the next. Once followed, a
// container stays so until the node stops, whatever is renamed under open files.

// chosen is the set of containers that such an edge follows.
type chosen struct{ ids sync.Map }

func (c *chosen) has(id ident.Container) bool {
	_, found := c.ids.Load(id)
	return found
}

func (c *chosen) add(ids []ident.Container) {
	for _, id := range ids {
		c.ids.Store(id, true)
	}
}

// follows reads no replica, so any part may call it under any lock.
func (n *Node) follows(id ident.Container) bool {
	return len(n.config.Only) == 0 || id == ident.Top || n.chosen.has(id)
}

// followed returns those of an epoch's containers that the node follows.
func (n *ClusterNode) followed(epoch hc.Epoch) []hc.Container {
	if len(n.config.Only) == 0 {
		return epoch.Containers
	}
	return slices.DeleteFunc(slices.Clone(epoch.Containers), func(c hc.Container) bool { return !n.follows(c.ID) })
}

// choose looks at where the paths lead now.
func (n *Node) choose() {
	for _, name := range n.config.Only {
		passed, _, _ := n.trace(name) // chosenWarnings has the rest
		n.chosen.add(passed)
	}
}

// wants is follows for consensus, which asks again as it opens each container.
func (n *ClusterNode) wants(id ident.Container) bool {
	if !n.follows(id) {
		n.choose()
	}
	return n.follows(id)
}

func (n *ClusterNode) keepChoosing(ctx context.Context) error {
	for wait.For(ctx, reportInterval) == nil {
		n.choose()
		if slices.ContainsFunc(n.followed(*n.enacted.Load()), func(c hc.Container) bool { return n.host.Group(c.ID) == nil }) {
			n.host.Reconsider()
		}
	}
	return nil
}

// trace returns the containers that a path leads through in the committed tree, as
// far as it leads, and the inode at its end.
func (n *Node) trace(name string) (passed []ident.Container, end meta.Ino, err error) {
	passed, end = []ident.Container{ident.Top}, meta.Root
	for part := range strings.FieldsFuncSeq(name, func(r rune) bool { return r == '/' }) {
		e, err := from(n, passed[len(passed)-1], func(t meta.Tree) (meta.Entry, error) { return t.Lookup(end, part) })
		if err != nil {
			return passed, 0, err
		}
		if end = e.Ino; e.IsGraft() {
			passed = append(passed, e.Ino.Container())
		}
	}
	return passed, end, nil
}

// checkFollowed refuses a path of which the node knows nothing.
func (n *Node) checkFollowed(name string) error {
	if passed, _, _ := n.trace(name); !n.follows(passed[len(passed)-1]) {
		return fmt.Errorf("%q is in a container that this node does not follow: start it with another --only, or with none", name)
	}
	return nil
}

// chosenWarnings has one for each path that is not a container's.
func (n *Node) chosenWarnings() (warnings []string) {
	const remedy = "give a path from the top of the file system, as fluidctl container list shows them."
	for _, name := range n.config.Only {
		switch _, end, err := n.trace(name); {
		case err != nil:
			warnings = append(warnings, fmt.Sprintf("--only %q leads to nothing that this node knows of: %s", name, remedy))
		case !end.IsTop():
			warnings = append(warnings, fmt.Sprintf("--only %q is not a container, so all of the one that it lies in is followed: %s", name, remedy))
		}
	}
	return warnings
}

// CheckOnly returns the form of a path that Settings.Only takes.
func CheckOnly(name string) (string, error) {
	if !path.IsAbs(name) {
		return "", fmt.Errorf("--only %q is not a path from the top of the file system: write it like /projects, wherever the mount is", name)
	}
	return path.Clean(name), nil
}
