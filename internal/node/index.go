package node

const indexRemedy = "If the blob index is damaged, stop the node, remove the directory " + indexDir +
	" from its data directory, and start it again: it is rebuilt from the packs"

// regainMarks sees to it that a new index, which may stand for a lost one, lets go of no
// blob that is needed. Nothing may be running yet.
func (n *Node) regainMarks() error {
	fresh, err := n.store.Fresh()
	if !fresh || err != nil {
		return err
	}
	if blobs := n.store.Usage().Blobs; blobs > 0 {
		n.config.Log.Warn("the blob index has been rebuilt from the packs", "blobs", blobs)
	}
	if err := n.blobs.Regain(); err != nil {
		return err
	}
	if err := n.pools.Reclaim(); err != nil {
		return err
	}
	return n.store.Confirm()
}
