package erasure

// Shards cuts data into stretches of one length, with zeros past its end, and adds the
// parity. They have no headers, so the same range of enough of them gives that range of any.
// They may share data's memory. The code must be valid, and data not empty.
func (c Code) Shards(data []byte) [][]byte {
	shards, size := make([][]byte, c.Width()), c.shardBytes(len(data))
	for i := range shards {
		if i < int(c.Data) {
			shards[i] = dataShard(data, i, size)
		} else {
			shards[i] = make([]byte, size)
		}
	}
	if err := c.encoder().Encode(shards); err != nil {
		panic("erasure code " + c.String() + ": " + err.Error())
	}
	return shards
}

// Recover fills in one of the data shards, if it is nil, from the others. They may all be
// the same range of their shards.
func (c Code) Recover(shards [][]byte, index int) error {
	if shards[index] != nil {
		return nil
	}
	required := make([]bool, c.Data)
	required[index] = true
	return c.encoder().ReconstructSome(shards, required)
}
