//! A Merkle tree, with which one signature covers a batch of packets while each packet can still be
//! verified on its own.
//!
//! The tree uses SHA-256, because whole packets are hashed and most processors have SHA-256
//! instructions.

use sha2::{Digest, Sha256};

pub type MerkleHash = [u8; 32];

/// The maximum depth of a Merkle tree, which therefore has at most 2^`MAX_MERKLE_DEPTH` leaves.
pub const MAX_MERKLE_DEPTH: usize = 5;
const LEAF_HASH_PREFIX: u8 = 0;
const BRANCH_HASH_PREFIX: u8 = 1;

fn hash_with_prefix(prefix_byte: u8, input_parts: &[&[u8]]) -> MerkleHash {
    let mut hasher = Sha256::new_with_prefix([prefix_byte]);
    input_parts
        .iter()
        .for_each(|input_part| hasher.update(input_part));
    hasher.finalize().into()
}

pub fn hash_leaf(input_parts: &[&[u8]]) -> MerkleHash {
    hash_with_prefix(LEAF_HASH_PREFIX, input_parts)
}

/// Computes the Merkle root from `leaf_hash`, its `leaf_index`, and `merkle_proof`: the sibling
/// hashes from the leaf level upwards.
pub fn compute_merkle_root(
    leaf_hash: MerkleHash,
    leaf_index: u8,
    merkle_proof: &[MerkleHash],
) -> MerkleHash {
    let hash_parent = |merkle_node_hash: MerkleHash,
                       (tree_level, sibling_hash): (usize, &MerkleHash)| {
        match leaf_index >> tree_level & 1 {
            0 => hash_with_prefix(BRANCH_HASH_PREFIX, &[&merkle_node_hash, sibling_hash]),
            _ => hash_with_prefix(BRANCH_HASH_PREFIX, &[sibling_hash, &merkle_node_hash]),
        }
    };
    merkle_proof
        .iter()
        .take(MAX_MERKLE_DEPTH)
        .enumerate()
        .fold(leaf_hash, hash_parent)
}

/// A Merkle tree stored in an array. The root is at index 1, and the children of index `n` are at
/// `2n` and `2n + 1`.
pub struct MerkleTree {
    node_hashes: [MerkleHash; 2 << MAX_MERKLE_DEPTH],
    padded_leaf_count: usize,
}

impl MerkleTree {
    pub fn new(leaf_hashes: impl ExactSizeIterator<Item = MerkleHash>) -> Self {
        let padded_leaf_count = leaf_hashes.len().next_power_of_two();
        let mut tree_node_hashes = [MerkleHash::default(); 2 << MAX_MERKLE_DEPTH];
        for (tree_node_index, leaf_hash) in (padded_leaf_count..).zip(leaf_hashes) {
            tree_node_hashes[tree_node_index] = leaf_hash;
        }
        for merkle_node_index in (1..padded_leaf_count).rev() {
            tree_node_hashes[merkle_node_index] = hash_with_prefix(
                BRANCH_HASH_PREFIX,
                &[
                    &tree_node_hashes[2 * merkle_node_index],
                    &tree_node_hashes[2 * merkle_node_index + 1],
                ],
            );
        }
        Self {
            node_hashes: tree_node_hashes,
            padded_leaf_count,
        }
    }

    pub fn root_hash(&self) -> MerkleHash {
        self.node_hashes[1]
    }

    pub fn build_proof<'a>(
        &self,
        leaf_index: usize,
        merkle_proof_buffer: &'a mut [MerkleHash; MAX_MERKLE_DEPTH],
    ) -> &'a [MerkleHash] {
        let merkle_proof = &mut merkle_proof_buffer[..self.padded_leaf_count.ilog2() as usize];
        for (tree_level, sibling_hash) in merkle_proof.iter_mut().enumerate() {
            *sibling_hash =
                self.node_hashes[((self.padded_leaf_count + leaf_index) >> tree_level) ^ 1];
        }
        merkle_proof
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn merkle_proof_verifies_only_its_leaf() {
        for leaf_count in 1..=1u8 << MAX_MERKLE_DEPTH {
            let merkle_tree = MerkleTree::new((0..leaf_count).map(|byte| hash_leaf(&[&[byte]])));
            for leaf_index in 0..leaf_count {
                let mut buffer = Default::default();
                let merkle_proof = merkle_tree.build_proof(leaf_index.into(), &mut buffer);
                assert_eq!(
                    compute_merkle_root(hash_leaf(&[&[leaf_index]]), leaf_index, merkle_proof),
                    merkle_tree.root_hash()
                );
                assert_ne!(
                    compute_merkle_root(hash_leaf(&[&[leaf_index + 1]]), leaf_index, merkle_proof),
                    merkle_tree.root_hash()
                );
            }
        }
    }
}
