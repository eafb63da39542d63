package node

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/replication"
)

// Check checks the metadata and the content at or under a path, as far as they have committed.
func (n *Node) Check(ctx context.Context, path string, progress func(control.Progress), found func(control.Finding)) (control.Checked, error) {
	sum := control.Checked{Warnings: []string{}}
	if err := n.checkFollowed(path); err != nil {
		return sum, err
	}
	n.glance(ctx, path)
	if err := n.home.glanceAtAll(ctx); err != nil && ctx.Err() == nil {
		sum.Warnings = append(sum.Warnings, fmt.Sprintf("the latest changes may not have been checked: %v.", err))
	}
	known, counts := n.home.roster(), map[control.Damage]int64{}
	checked, err := n.blobs.Check(ctx, replication.Check{
		Path: path, Refresh: n.glanceAt,
		Progress: func(doneBytes, totalBytes int64) {
			progress(control.Progress{DoneBytes: doneBytes, TotalBytes: totalBytes})
		},
		Report: func(f replication.Finding) {
			finding := describeFinding(known, f)
			counts[finding.Kind]++
			found(finding)
		},
	})
	if err != nil {
		return sum, err
	}
	sum.Files, sum.Versions = checked.Files, checked.Versions
	sum.BadMetadata, sum.Lost, sum.Unchecked, sum.BelowPolicy = counts[control.BadMetadata], counts[control.Lost], counts[control.Unchecked], counts[control.BelowPolicy]
	for _, id := range slices.Sorted(maps.Keys(checked.Unheard)) {
		sum.Warnings = append(sum.Warnings, fmt.Sprintf("what %s keeps was not checked: %v.", known(id).name, checked.Unheard[id]))
	}
	sum.Warnings = append(sum.Warnings, n.home.omissions(checked)...)
	sum.Sound = len(counts) == 0 && len(sum.Warnings) == 0
	return sum, nil
}

// glanceAt is glance for one container.
func (n *Node) glanceAt(ctx context.Context, id ident.Container) {
	ctx, cancel := context.WithTimeout(ctx, glanceTimeout)
	defer cancel()
	if log := n.home.containerLog(id); log != nil && n.home.inReach(id) {
		_ = log.Barrier(ctx)
	}
}

func describeFinding(known roster, f replication.Finding) control.Finding {
	described := control.Finding{Path: control.Path(f.Path), Old: f.Old, Bytes: f.Bytes}
	var details []string
	switch f.Verdict {
	case replication.Sound:
		described.Kind, details = control.BadMetadata, []string{f.Fault}
	case replication.BelowPolicy:
		described.Kind = control.BelowPolicy
	case replication.Unchecked:
		described.Kind, details = control.Unchecked, []string{"the nodes that answered cannot supply it"}
	case replication.Lost:
		described.Kind, details = control.Lost, []string{"no node can supply it"}
	}
	tell := func(how string, nodes []ident.Node) {
		if len(nodes) > 0 {
			details = append(details, how+" on "+listed(known.names(nodes)))
		}
	}
	tell("damaged", f.Rotten)
	tell("missing", f.Absent)
	described.Detail = strings.Join(details, "; ")
	return described
}
