//! Translates a classic BPF tc classifier to extended BPF, which is the only form that tcx accepts.

use libc::{
    BPF_ABS, BPF_ALU, BPF_AND, BPF_B, BPF_IND, BPF_JA, BPF_JMP, BPF_K, BPF_LD, BPF_LDX, BPF_LSH,
    BPF_MEM, BPF_MSH, BPF_RET, BPF_W, BPF_X, SKF_AD_MARK, SKF_AD_OFF, SKF_AD_PKTTYPE,
    SKF_AD_PROTOCOL, SKF_AD_VLAN_TAG, SKF_AD_VLAN_TAG_PRESENT, sock_filter,
};

const BPF_JMP32: u32 = 0x06;
const BPF_ALU64: u32 = 0x07;
const BPF_EXIT: u32 = 0x90;
const BPF_MOV: u32 = 0xb0;
/// The operation `BPF_END | BPF_TO_BE`, which converts between host and network byte order.
const BPF_END_TO_BE: u32 = 0xd8;
const OPCODE_CLASS_MASK: u32 = 0x07;
const OPCODE_MODE_MASK: u32 = 0xe0;

/// The eBPF register numbers. A packet load writes register 0, and takes the context from register
/// 6.
const ACCUMULATOR_REGISTER: u8 = 0;
const ARGUMENT_REGISTER: u8 = 1;
const CONTEXT_REGISTER: u8 = 6;
const INDEX_REGISTER: u8 = 7;
const SAVED_ACCUMULATOR_REGISTER: u8 = 8;

/// The kernel's `struct bpf_insn`.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(C)]
pub struct EbpfInstruction {
    opcode: u8,
    registers: u8,
    offset: i16,
    immediate: u32,
}

impl EbpfInstruction {
    fn new(opcode: u32, destination_register: u8, bpf_source_register: u8, immediate: u32) -> Self {
        Self {
            opcode: opcode as u8,
            registers: if cfg!(target_endian = "little") {
                bpf_source_register << 4 | destination_register
            } else {
                destination_register << 4 | bpf_source_register
            },
            offset: 0,
            immediate,
        }
    }

    fn copy_register(destination_register: u8, bpf_source_register: u8) -> Self {
        Self::new(
            BPF_ALU64 | BPF_MOV | BPF_X,
            destination_register,
            bpf_source_register,
            0,
        )
    }

    fn operate_on_accumulator(alu_operation: u32, immediate: u32) -> Self {
        Self::new(
            BPF_ALU | alu_operation | BPF_K,
            ACCUMULATOR_REGISTER,
            0,
            immediate,
        )
    }
}

/// Returns the offset in `struct __sk_buff` of the ancillary field at the classic
/// `packet_load_offset`.
fn get_skb_field_offset(packet_load_offset: u32) -> Option<i16> {
    match packet_load_offset.cast_signed().wrapping_sub(SKF_AD_OFF) {
        SKF_AD_PKTTYPE => Some(4),
        SKF_AD_MARK => Some(8),
        SKF_AD_PROTOCOL => Some(16),
        SKF_AD_VLAN_TAG_PRESENT => Some(20),
        SKF_AD_VLAN_TAG => Some(24),
        _ => None,
    }
}

/// Translates a classic instruction that is not a jump.
fn translate_non_jump_instruction(opcode: u32, bpf_operand: u32) -> Option<Vec<EbpfInstruction>> {
    use EbpfInstruction as Instruction;
    Some(
        match (opcode & OPCODE_CLASS_MASK, opcode & OPCODE_MODE_MASK) {
            (BPF_LD, BPF_ABS) if let Some(skb_field_offset) = get_skb_field_offset(bpf_operand) => {
                let load_instruction = Instruction::new(
                    BPF_LDX | BPF_MEM | BPF_W,
                    ACCUMULATOR_REGISTER,
                    CONTEXT_REGISTER,
                    0,
                );
                let mut ebpf_instructions = vec![Instruction {
                    offset: skb_field_offset,
                    ..load_instruction
                }];
                if bpf_operand.cast_signed() == SKF_AD_OFF + SKF_AD_PROTOCOL {
                    ebpf_instructions.push(Instruction::operate_on_accumulator(BPF_END_TO_BE, 16));
                }
                ebpf_instructions
            }
            (BPF_LD, BPF_ABS) => vec![Instruction::new(opcode, 0, 0, bpf_operand)],
            (BPF_LD, BPF_IND) => vec![Instruction::new(opcode, 0, INDEX_REGISTER, bpf_operand)],
            (BPF_LDX, BPF_MSH) => vec![
                Instruction::copy_register(SAVED_ACCUMULATOR_REGISTER, ACCUMULATOR_REGISTER),
                Instruction::new(BPF_LD | BPF_B | BPF_ABS, 0, 0, bpf_operand),
                Instruction::operate_on_accumulator(BPF_AND, 0xf),
                Instruction::operate_on_accumulator(BPF_LSH, 2),
                Instruction::copy_register(INDEX_REGISTER, ACCUMULATOR_REGISTER),
                Instruction::copy_register(ACCUMULATOR_REGISTER, SAVED_ACCUMULATOR_REGISTER),
            ],
            _ if opcode == BPF_ALU | BPF_AND | BPF_K => {
                vec![Instruction::operate_on_accumulator(BPF_AND, bpf_operand)]
            }
            _ if opcode == BPF_RET | BPF_K => vec![
                Instruction::operate_on_accumulator(BPF_MOV, bpf_operand),
                Instruction::new(BPF_JMP | BPF_EXIT, 0, 0, 0),
            ],
            _ => return None,
        },
    )
}

/// Translates `classic_bpf_program`. Returns `None` if it exceeds the limit on classic programs, or
/// has an instruction that `packet_rules` does not generate.
pub fn translate_classifier(classic_bpf_program: &[sock_filter]) -> Option<Vec<EbpfInstruction>> {
    if classic_bpf_program.len() > libc::BPF_MAXINSNS as usize {
        return None;
    }
    let mut ebpf_program = vec![
        EbpfInstruction::copy_register(CONTEXT_REGISTER, ARGUMENT_REGISTER),
        EbpfInstruction::operate_on_accumulator(BPF_MOV, 0),
    ];
    // For each classic instruction, the indices in `ebpf_program` of the jumps to it.
    let mut incoming_jumps = vec![Vec::new(); classic_bpf_program.len()];
    let mut can_fall_through = true;
    for (classic_index, classic_instruction) in classic_bpf_program.iter().enumerate() {
        // The verifier rejects a program with an unreachable instruction.
        if !can_fall_through && incoming_jumps[classic_index].is_empty() {
            continue;
        }
        for jump_index in std::mem::take(&mut incoming_jumps[classic_index]) {
            let jump_offset: usize = ebpf_program.len() - jump_index - 1;
            let jump_instruction: &mut EbpfInstruction = &mut ebpf_program[jump_index];
            jump_instruction.offset = jump_offset.try_into().ok()?;
        }
        let opcode = u32::from(classic_instruction.code);
        if opcode & OPCODE_CLASS_MASK != BPF_JMP {
            ebpf_program.extend(translate_non_jump_instruction(
                opcode,
                classic_instruction.k,
            )?);
            can_fall_through = opcode & OPCODE_CLASS_MASK != BPF_RET;
            continue;
        }
        let mut emit_jump = |jump_opcode: u32, immediate: u32, jump_distance: usize| {
            (incoming_jumps.get_mut(classic_index + 1 + jump_distance)?).push(ebpf_program.len());
            ebpf_program.push(EbpfInstruction::new(
                jump_opcode,
                ACCUMULATOR_REGISTER,
                0,
                immediate,
            ));
            Some(())
        };
        let mut fall_through_distance = classic_instruction.k as usize;
        if opcode != BPF_JMP | BPF_JA {
            let jump_opcode = opcode & !OPCODE_CLASS_MASK | BPF_JMP32;
            emit_jump(
                jump_opcode,
                classic_instruction.k,
                classic_instruction.jt.into(),
            )?;
            fall_through_distance = classic_instruction.jf.into();
        }
        can_fall_through = fall_through_distance == 0;
        if !can_fall_through {
            emit_jump(BPF_JMP | BPF_JA, 0, fall_through_distance)?;
        }
    }
    Some(ebpf_program)
}
