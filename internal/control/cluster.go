package control

import "time"

// Container is a subtree with the nodes that order its changes.
type Container struct {
	// Path is empty if the node has yet to learn it.
	Path Path `json:"path"`
	// Leader is empty while none is known.
	Leader string `json:"leader"`
	// Voters vote now. The subquorum's are those that are meant to.
	Voters    []string `json:"voters"`
	ID        uint64   `json:"id"`
	Subquorum uint64   `json:"subquorum"`
	State     State    `json:"state"`
	Policy    Policy   `json:"policy"`
	// Sites keep its content, in the order of the fragments. It is empty if the voters do.
	Sites []string `json:"sites,omitempty"`
	// Failover is the last one, if there has been any.
	Failover *Failover `json:"failover,omitempty"`
}

// Failover is a start that a container made without its voters.
type Failover struct {
	Epoch uint64 `json:"epoch"`
	// Awaited may have commits that the container lacks.
	Awaited []string `json:"awaited"`
	// CommitsLost says that some commits may be lost for good.
	CommitsLost bool `json:"commits_lost"`
}

// State is what a container is going through. More may be added.
type State string

// The states.
const (
	Ready       State = "ready"
	Creating    State = "creating"
	Moving      State = "moving" // to another subquorum, or to other voters
	Removing    State = "removing"
	Unavailable State = "unavailable" // no quorum is in reach
	FailingOver State = "failing_over"
	Unstable    State = "unstable"     // it works, and waits for the voters that a failover left behind
	NotFollowed State = "not_followed" // by this edge
)

// Policy is what a container's owner has asked for. With neither Site nor
// Follow, its voters are spread over the sites.
type Policy struct {
	Site         string `json:"site,omitempty"`
	Follow       bool   `json:"follow"`
	Voters       int    `json:"voters"`
	AutoFailover bool   `json:"auto_failover"`
	Durability
	// Retention says which old versions are kept. It is empty for the default.
	Retention string `json:"retention,omitempty"`
}

// Durability is how content is kept: as Copies or by an Erasure code such as "2+1",
// each part at a site of its own. With neither, the voters keep it.
type Durability struct {
	Copies  int    `json:"copies,omitempty"`
	Erasure string `json:"erasure,omitempty"`
	// At names the sites, with commas between. If it is empty, the cluster chooses.
	At string `json:"at,omitempty"`
}

// Amendment changes the parts of a policy that it has.
type Amendment struct {
	AutoFailover *bool       `json:"auto_failover,omitempty"`
	Durability   *Durability `json:"durability,omitempty"`
	Retention    *string     `json:"retention,omitempty"`
}

// Destination is the part of a policy that a move changes. Zero Voters keeps
// their number.
type Destination struct {
	Site   string `json:"site,omitempty"`
	Follow bool   `json:"follow,omitempty"`
	Voters int    `json:"voters,omitempty"`
}

// Owner is the user who makes a call.
type Owner struct{ UID, GID uint32 }

// Subquorum is the nodes that are meant to vote for some containers.
type Subquorum struct {
	ID uint64 `json:"id"`
	// Site is where they all are. It is empty if they are spread over the sites.
	Site   string   `json:"site,omitempty"`
	Voters []string `json:"voters"`
}

// Epoch is one change to the cluster's nodes or containers.
type Epoch struct {
	Number uint64    `json:"number"`
	Time   time.Time `json:"time"`
	Reason string    `json:"reason"`
}

// Outcome is the result of a call that may leave something to be aware of.
type Outcome struct {
	Warnings []string `json:"warnings"`
}
