package node

import (
	"context"
	"slices"

	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/volume"
	"github.com/fluidfs/fluidfs/replication"
)

// home is what a node belongs to: a cluster, or a set of buckets. It has all that the
// commands of a Node need to know of either.
type home interface {
	// containerLog returns nil for a container that the node does not have.
	containerLog(id ident.Container) volume.Log
	// inReach reports whether asking a container's log is worth a try.
	inReach(id ident.Container) bool
	// glanceAtAll is glance for every container. It says why one may be out of date.
	glanceAtAll(ctx context.Context) error
	// roster has the members, and whatever else keeps content.
	roster() roster
	// epochs returns the latest changes to a cluster, which have a place in its history.
	epochs() []hc.Change
	// omissions say what a check has not vouched for, for reasons of the home's own.
	omissions(checked replication.Checked) []string
}

// roster puts a name to an id, or none if it does not know it.
type roster func(ident.Node) namesake

type namesake struct{ name, site string }

// names leaves out the ids that it does not know.
func (r roster) names(ids []ident.Node) []string {
	names := []string{}
	for _, id := range slices.Sorted(slices.Values(ids)) {
		if name := r(id).name; name != "" {
			names = append(names, name)
		}
	}
	return names
}
