package node

import (
	"fmt"
	"slices"

	"github.com/fluidfs/fluidfs/internal/control"
)

const allFiles = "your files"

// These summaries are true of a node on buckets too.
const (
	contentLost   = "Some content is lost: fluidctl fsck names the files."
	heldUpHere    = "Changes made here are held up, and cannot commit."
	warningToRead = "All is working, but there is a warning to read."
	onlyHereSoFar = "What has been committed is safe; the latest changes are only on this machine so far."
)

func conflictsOpen(open int) string {
	return countConflicts(open) + " open, with both sides kept until you choose."
}

// healthOf sums a status up by the worst that it shows. Its warnings have the remedies.
func healthOf(s control.Status, own faults) control.Health {
	if summary := dangerIn(s, own); summary != "" {
		return control.Health{Level: control.Danger, Summary: summary}
	}
	if summary := riskIn(s, own); summary != "" {
		return control.Health{Level: control.Warning, Summary: summary}
	}
	if summary := newsIn(s); summary != "" {
		return control.Health{Level: control.Notice, Summary: summary}
	}
	// Any busy node has work under way, so that raises no alarm. But it is not called safe.
	switch {
	case hasWork(s.OnlyHere):
		return control.Health{Level: control.OK, Summary: onlyHereSoFar}
	case hasWork(s.Shared):
		return control.Health{Level: control.OK, Summary: "What has been committed is safe; the latest changes are on another machine too, and have yet to commit."}
	}
	return control.Health{Level: control.OK, Summary: "Your data is safe: everything written here is committed, and kept on several machines."}
}

func dangerIn(s control.Status, own faults) string {
	_, lost := short(s, control.ContentLost)
	away := inState(s, control.Unavailable)
	switch {
	case lost:
		return contentLost
	case own.danger() != "":
		return own.danger()
	case away != "" && s.Consistency == control.Strong:
		return fmt.Sprintf("Too few nodes are in reach, so %s cannot be used here until more are back.", away)
	}
	return ""
}

func riskIn(s control.Status, own faults) string {
	down, someDown := short(s, control.NodeDown)
	voters := votersDown(s)
	_, waiting := short(s, control.Waiting)
	_, fewSites := short(s, control.TooFewSites)
	rebuilding, someRebuild := short(s, control.Rebuilding)
	away, unsteady := inState(s, control.Unavailable), inState(s, control.FailingOver, control.Unstable)
	switch {
	case own.stalled != nil:
		return heldUpHere
	case isAway(s) && hasWork(s.OnlyHere):
		return "The cluster is out of reach, and the latest changes are only on this machine until it is back."
	case isAway(s) && isEdge(s): // a laptop on a plane, from where every node looks down
		return ""
	case away != "":
		return fmt.Sprintf("Too few nodes are in reach, so changes to %s cannot commit until more are back.", away)
	case waiting:
		return "Some content is only on nodes that are out of reach: start those that are down."
	case unsteady != "":
		return fmt.Sprintf("After a failover, %s may lack the last changes that were made before it.", unsteady)
	case someDown:
		return fmt.Sprintf("Some data has fewer copies than it should while %s down.", down)
	case voters != nil: // they keep the names and versions, even where others keep the content
		return fmt.Sprintf("Some data has fewer copies than it should while %s down.", withVerb(voters))
	case fewSites:
		return "Some data has fewer copies than it should, since too few sites have a core node."
	case someRebuild && slices.ContainsFunc(s.BelowPolicy, func(d control.Deficit) bool { return d.Bytes > 0 }):
		return fmt.Sprintf("Some data has fewer copies than it should while %s catching up.", rebuilding)
	}
	return ""
}

func newsIn(s control.Status) string {
	switch single := filesOf(s, hasOneCopy); {
	case isAway(s) && hasWork(s.Shared):
		return "The cluster is out of reach; the latest changes are on another machine too, and commit when it is back."
	case isAway(s):
		return "The cluster is out of reach, and everything written here has been committed."
	case s.Conflicts > 0:
		return conflictsOpen(s.Conflicts)
	case s.Connection != control.ToCore:
		return "This node is waiting to hear from the cluster's leaders."
	case single != "":
		return fmt.Sprintf("All is working, but only one machine keeps %s.", single)
	case !s.Settled || len(s.BelowPolicy) > 0:
		return "All is working, and the cluster is catching up with a change."
	case len(s.Warnings) > 0:
		return warningToRead
	}
	return ""
}

func hasWork(w control.Work) bool { return w != control.Work{} }

func isAway(s control.Status) bool { return inState(s, control.Unavailable) == allFiles }

func isEdge(s control.Status) bool {
	return slices.ContainsFunc(s.Nodes, func(m control.Member) bool { return m.Name == s.Node && m.Edge })
}

func hasOneCopy(c control.Container) bool {
	return len(c.Sites) == 1 || len(c.Sites) == 0 && len(c.Voters) == 1
}

// short names the nodes that leave containers below their policies for a cause, with a verb.
func short(s control.Status, cause control.Cause) (subject string, found bool) {
	var names []string
	for _, d := range s.BelowPolicy {
		if d.Cause == cause && !slices.Contains(names, d.Node) {
			names = append(names, d.Node)
		}
	}
	return withVerb(names), len(names) > 0
}

func withVerb(names []string) string {
	if len(names) == 1 {
		return names[0] + " is"
	}
	return listed(names) + " are"
}

func votersDown(s control.Status) (names []string) {
	for _, m := range s.Nodes {
		votes := func(c control.Container) bool {
			return c.State != control.NotFollowed && slices.Contains(c.Voters, m.Name)
		}
		if !m.Up && slices.ContainsFunc(s.Containers, votes) {
			names = append(names, m.Name)
		}
	}
	return names
}

func inState(s control.Status, states ...control.State) string {
	return filesOf(s, func(c control.Container) bool { return slices.Contains(states, c.State) })
}

// filesOf names the files of the followed containers that match. It is empty if none does.
func filesOf(s control.Status, match func(control.Container) bool) string {
	var paths []string
	all := true
	for _, c := range s.Containers {
		switch {
		case c.State == control.NotFollowed:
		case match(c):
			paths = append(paths, fmt.Sprintf("%q", c.Path))
		default:
			all = false
		}
	}
	switch {
	case len(paths) == 0:
		return ""
	case all:
		return allFiles
	}
	return "the files in " + listed(paths)
}
