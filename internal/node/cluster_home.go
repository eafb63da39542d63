package node

import (
	"context"
	"fmt"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/volume"
	"github.com/fluidfs/fluidfs/replication"
)

const maxContainersAtOnce = 64

func (n *ClusterNode) roster() roster {
	epoch := n.host.Epoch()
	return func(id ident.Node) namesake {
		node, _ := epoch.Node(id)
		return namesake{node.Name, node.Site}
	}
}

func (n *ClusterNode) epochs() []hc.Change { return n.host.History() }

func (n *ClusterNode) containerLog(id ident.Container) volume.Log {
	if group := n.host.Group(id); group != nil {
		return group
	}
	return nil
}

func (n *ClusterNode) inReach(id ident.Container) bool { return n.quorate(n.group(id).Voters) }

func (n *ClusterNode) glanceAtAll(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, glanceTimeout)
	defer cancel()
	if root := n.host.Root(); n.quorate(root.Status().Voters) {
		_ = root.Barrier(ctx) // to learn of the newest containers
	}
	return n.eachContainer(func(c hc.Container) error { return n.reach(ctx, c) })
}

// eachContainer visits those that the node follows side by side, and returns the first error. One that
// is removed meanwhile has none.
func (n *ClusterNode) eachContainer(visit func(hc.Container) error) error {
	var visits errgroup.Group
	visits.SetLimit(maxContainersAtOnce)
	for _, c := range n.followed(n.host.Epoch()) {
		visits.Go(func() error {
			if err := visit(c); err != nil && n.host.Group(c.ID) != nil {
				return err
			}
			return nil
		})
	}
	return visits.Wait()
}

func (n *ClusterNode) omissions(checked replication.Checked) (warnings []string) {
	for _, c := range n.host.Epoch().Containers {
		switch {
		case slices.Contains(checked.Skipped, c.ID):
			warnings = append(warnings, fmt.Sprintf("%s was not checked, since this node has no copy of its metadata: run the command on a core node.", n.label(c)))
		case slices.Contains(checked.Containers, c.ID) && lacksSites(n.members(c.ID)):
			warnings = append(warnings, fmt.Sprintf("all of %s is below policy, since too few sites have a core node.", n.label(c)))
		}
	}
	return warnings
}
